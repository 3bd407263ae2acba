// The browser's part in a command-line call. The result goes to a port on this very machine,
// or onto the screen: whoever wrote the link cannot have it sent anywhere else.

import { Problem, call, sign } from "./api.js";
import { $, complain, element, fragment, reveal } from "./page.js";

// The page stays where it is and always shows the result, since a browser may refuse to reach the port.
function deliver(form, result) {
  form.hidden = true;
  $("#result-value").textContent = result;
  reveal($("#result"));
  const port = fragment.get("port") ?? "";
  if (!/^\d{1,5}$/.test(port)) return;
  const terminal = `http://127.0.0.1:${port}/?${new URLSearchParams({ state: fragment.get("state"), result })}`;
  $("#result-link a").href = terminal;
  $("#result-link").hidden = false;
  fetch(terminal, { mode: "no-cors", credentials: "omit" }).then(() => {
    $("#result h2").textContent = "Done. Go back to your terminal";
    $("#result-link").textContent = "If it is still waiting, paste this into it:";
  }, () => {});
}

let options;

// What is shown and what is signed both come from the server, so a link cannot show one thing and sign another.
export async function prepareApproval(form) {
  try {
    const approval = await call("/v1/step-up/describe", { ticket: fragment.get("ticket") ?? "" });
    options = approval.options;
    $("dl", form).replaceChildren(...approval.facts.flatMap(({ label, value }) => [element("dt", label), element("dd", value)]));
    $("button", form).disabled = false;
    $("button", form).focus();
  } catch (problem) {
    complain(form, problem);
  }
}

export async function approve(form) {
  const { id, response } = await sign(options);
  deliver(form, [id, response.authenticatorData, response.clientDataJSON, response.signature].join("."));
}

export async function cliLogin(form) {
  if (!fragment.has("challenge")) throw new Problem({ detail: "this link is cut short; run `breakglass login` again" });
  deliver(form, (await call("/auth/cli/code", { challenge: fragment.get("challenge") })).code);
}
