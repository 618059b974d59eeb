"""Where units get their certificates. It has a port of its own, so that the control room need not face the internet."""

import asyncio
from contextlib import suppress

from fastapi import FastAPI, Response
from fastapi import Request as HttpRequest
from starlette.requests import ClientDisconnect

from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.registry import TurnedAwayError
from wattflock_protocols import BadMessageError, InputError
from wattflock_protocols.enrolment import AUTHORITY_PATH, CERTIFICATE_PATH, Request
from wattflock_protocols.messages import MAX_MESSAGE_BYTES

from .context import problem
from .errors import explain_errors

_BODY_S = 10


def create_enrolment_app(certificates: CertificateService) -> FastAPI:
    app = FastAPI(openapi_url=None)
    turn = asyncio.Lock()  # strangers get one of the database's connections between them

    @app.get(AUTHORITY_PATH)
    async def authority() -> Response:
        return Response(certificates.authority_pem, media_type="application/x-pem-file")

    @app.post(CERTIFICATE_PATH)
    async def certificate(http: HttpRequest) -> Response:
        try:
            request = Request.decode(await _body(http))
            async with turn:
                grant = await asyncio.to_thread(certificates.grant, request)
        except (BadMessageError, InputError) as error:
            raise problem(422, "body", str(error)) from None
        except TurnedAwayError as error:
            raise problem(403, None, str(error)) from None
        return Response(grant.encode(), media_type="application/json")

    explain_errors(app)
    return app


async def _body(http: HttpRequest) -> bytes:
    """Cut short once it is too long to decode."""
    body = b""
    with suppress(TimeoutError, ClientDisconnect):
        async with asyncio.timeout(_BODY_S):
            async for chunk in http.stream():
                if len(body := body + chunk) > MAX_MESSAGE_BYTES:
                    break
    return body
