// Calls to the API, and the passkey ceremonies that some of them take.

export const sessions = "/v1/admin/break-glass";

export class Problem extends Error {
  constructor(document) {
    super(document.detail);
    Object.assign(this, document);
  }
}

export async function call(path, body, headers = {}) {
  let response;
  try {
    response = await fetch(path, body === undefined ? {} : {
      method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json", ...headers },
    });
  } catch {
    throw new Problem({ code: "network", detail: "the service could not be reached" });
  }
  const answer = await response.json().catch(() => ({}));
  if (response.ok) return answer;
  throw new Problem(answer.code ? answer : { code: "network", detail: `the server answered ${response.status}` });
}

// post makes a call, and makes it again with a passkey's answer if it is asked for one.
// signed is told of the first answer just before the second call.
export async function post(path, body, signed = () => {}) {
  try {
    return await call(path, body);
  } catch (problem) {
    if (problem.code !== "step_up_required") throw problem;
    const assertion = await sign(problem.step_up.options);
    signed(problem);
    return call(path, { ...body, step_up: { id: problem.step_up.id, assertion } });
  }
}

// Browsers that can convert WebAuthn's JSON themselves are still too new to count on.
const decode = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
const encode = (buffer) => btoa(String.fromCharCode(...new Uint8Array(buffer))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
const withIDs = (list = []) => list.map((item) => ({ ...item, id: decode(item.id) }));

// focused waits until the page has the focus, since browsers refuse to ask for a passkey in any other.
export async function focused() {
  if (document.hasFocus()) return;
  const { title } = document;
  document.title = `Click this page to go on · ${title}`;
  await new Promise((resolve) => addEventListener("focus", resolve, { once: true }));
  document.title = title;
}

// Browsers give one error for many causes, and only its message tells them apart.
function whyNotAllowed({ message }) {
  if (/certificate/i.test(message)) {
    return "this browser refuses passkeys on a site whose certificate it does not trust. Have it trust the certificate, restart it, and try again";
  }
  if (/focus/i.test(message)) return "the browser did not ask for your passkey, because this page was not in front. Click the page, and try again";
  if (/gesture|activation/i.test(message)) return "this browser asks for a passkey only right after a click. Press the button again";
  return "the passkey prompt was cancelled or timed out, or this device has none of your passkeys. Nothing was sent; try again when you are ready. " +
    `The browser said: ${message.replace(/ See: .*/, "")}`;
}

async function ceremony(kind, publicKey, fields) {
  if (!window.PublicKeyCredential) throw new Problem({ detail: "this browser cannot use passkeys on this address" });
  await focused();
  const credential = await navigator.credentials[kind]({ publicKey: { ...publicKey, challenge: decode(publicKey.challenge) } }).catch((error) => {
    throw new Problem({
      detail: {
        NotAllowedError: whyNotAllowed(error),
        InvalidStateError: "this device holds one of your passkeys already; use another",
        SecurityError: `passkeys here work only at ${publicKey.rpId ?? publicKey.rp.id}`,
      }[error.name] ?? error.message,
    });
  });
  const response = Object.fromEntries(fields.map((field) => [field, encode(credential.response[field])]));
  if (kind === "create") response.transports = credential.response.getTransports?.() ?? [];
  return { id: credential.id, rawId: credential.id, type: credential.type, response };
}

export const sign = ({ publicKey }) =>
  ceremony("get", { ...publicKey, allowCredentials: withIDs(publicKey.allowCredentials) }, ["authenticatorData", "clientDataJSON", "signature"]);

export const create = ({ publicKey }) =>
  ceremony("create", {
    ...publicKey, user: { ...publicKey.user, id: decode(publicKey.user.id) }, excludeCredentials: withIDs(publicKey.excludeCredentials),
  }, ["attestationObject", "clientDataJSON"]);
