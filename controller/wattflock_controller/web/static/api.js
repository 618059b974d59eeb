// The page's only way to the controller.

const TIMEOUT_MS = 4000;

export const caller = { name: null, role: null, csrf_token: null };
export const mayAct = () => caller.role === "operator";
export const seesHouseholds = () => caller.role !== "fleet-viewer";

export class ApiError extends Error {
  constructor(status, errors) {
    super(errors.map((error) => error.message).join(". "));
    this.status = status;
    this.field = errors[0].field;
    this.numbers = errors[0].numbers;
  }
}

export async function call(method, path, body, timeoutMs = TIMEOUT_MS) {
  let response, text;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      headers: { "Content-Type": body instanceof File ? "application/octet-stream" : "application/json", "X-CSRF-Token": caller.csrf_token ?? "" },
      body: body === undefined || body instanceof File ? body : JSON.stringify(body),
      signal: AbortSignal.timeout(timeoutMs),
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, [{ message: "The controller did not answer" }]);
  }
  const result = text && response.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : null;
  if (!response.ok) throw new ApiError(response.status, result?.errors ?? [{ message: `HTTP ${response.status}` }]);
  return result;
}

export function query(parameters) {
  return new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== "" && value != null));
}

export const get = (path, parameters = {}, timeoutMs) => call("GET", `${path}?${query(parameters)}`, undefined, timeoutMs);

// Does something as the operator. main.js shows a failure, and refreshes the view.
export async function act(method, path, body) {
  let problem = null;
  try {
    await call(method, path, body);
  } catch (error) {
    problem = error.status ? `Not done. ${error.message}.` : `${error.message}, so this may not have been done.`;
  }
  dispatchEvent(new CustomEvent("acted", { detail: problem }));
}
