"""Signing in and out."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel, Field

from wattflock_controller.foundation.models import Strict
from wattflock_controller.store.credentials import LONGEST_PASSWORD, Credential, Role
from wattflock_controller.web.auth import SESSION_S, TooManyAttemptsError
from wattflock_controller.web.context import Context, cookie_name, problem, viewer
from wattflock_protocols.messages import Label

router = APIRouter(tags=["Signing in"])


class SignIn(Strict):
    name: Label | None = Field(default=None, description="Left out if the password is the key from the demo's link")
    password: Annotated[str, Field(max_length=LONGEST_PASSWORD)]


class Caller(BaseModel):
    name: str
    role: Role
    csrf_token: str | None = Field(description="With a cookie, send this as X-CSRF-Token to change anything")


@router.post("/session")
async def sign_in(form: SignIn, request: Request, response: Response, context: Context) -> Caller:
    """Signs a user in, and sets the session's cookie. It needs no token."""
    access, name = context.access, (form.name or "").strip().lower()
    address = request.client.host if request.client else "unknown"
    try:
        access.count_attempt(address, name)
    except TooManyAttemptsError as error:
        raise problem(
            429, "password", f"Too many attempts. Wait {error.wait_s} s", Retry_After=str(error.wait_s)
        ) from None
    user = (
        await asyncio.to_thread(access.by_password, name, form.password) if name else access.by_link_key(form.password)
    )
    if user is None:
        # Not the name that was typed, which may be somebody's password.
        context.controller.operator_state.audit("unknown", "failed to sign in", f"from {address}")
        raise problem(401, "password", "The name or the password is wrong")
    access.forgive(address, name)
    key, session = access.open_session(user)
    secure = request.url.scheme == "https"
    response.set_cookie(cookie_name(request), key, max_age=SESSION_S, httponly=True, samesite="strict", secure=secure)
    context.controller.operator_state.audit(user.name, "signed in", f"from {address}")
    return Caller(name=user.name, role=user.role, csrf_token=session.csrf_token)


@router.get("/session")
async def who_am_i(caller: Annotated[Credential, Depends(viewer)], request: Request, context: Context) -> Caller:
    """The name and the role of the caller."""
    session = context.access.session(request.cookies.get(cookie_name(request), ""))
    return Caller(name=caller.name, role=caller.role, csrf_token=session.csrf_token if session else None)


@router.delete("/session", status_code=204, dependencies=[Depends(viewer)])
async def sign_out(request: Request, response: Response, context: Context) -> None:
    """Ends the session, and removes its cookie."""
    context.access.close_session(request.cookies.get(cookie_name(request), ""))
    response.delete_cookie(cookie_name(request))
