// Sends forms to the API. A form names either a route in data-post, or one of the handlers below.

import { call, create, post } from "./api.js";
import { cancel, claim, gateCookie, pasteToken, prepareRequest, request } from "./access.js";
import { claimAsk, followAsk, goAlone } from "./ask.js";
import { approve, cliLogin, prepareApproval } from "./handoff.js";
import { followSession, watchRecording } from "./live.js";
import { preparePlayer } from "./player.js";
import { $, complain, fragment, pause, reveal, tick } from "./page.js";

// A handler that leaves the page never settles, so its form stays busy until the next page is there.
function leave(form) {
  if (form.dataset.doneNotice) sessionStorage.setItem("done", form.dataset.doneNotice);
  if (form.dataset.next) location.assign(form.dataset.next);
  else location.reload();
  return new Promise(() => {});
}

const handlers = {
  request, cancel, claim, gateCookie, pasteToken, approve, cliLogin, claimAsk, goAlone,

  async post(form, body) {
    await post(form.dataset.post, body);
    await leave(form);
  },

  async enrol(form, { name, invite }) {
    const { id, options } = await post("/v1/passkeys/begin", { invite });
    await call("/v1/passkeys/finish", { id, name, credential: await create(options) });
    await leave(form);
  },

  async invite(form, body) {
    $("#invite-link").textContent = (await post("/v1/passkeys/invites", body)).url;
    $("[data-done]", form).hidden = false;
  },

  async offboard(form, { user }) {
    const known = [...$("#people").options].some(({ value }) => value === user.trim().toLowerCase());
    if (!known && !confirm(`${user} has no passkey or password here, so check the spelling. End their sign-ins anyway?`)) return;
    await post(`/v1/people/${encodeURIComponent(user)}/remove`, {});
    await leave(form);
  },

  async emergencyKey(form, { key }) {
    await call("/auth/session", {}, { "X-Emergency-Key": key.trim() }).catch((problem) => {
      throw problem.code === "unauthenticated" ? new Error("the key is wrong, or not allowed from this address") : problem;
    });
    await leave(form);
  },
};

function read(form) {
  const body = {};
  for (const field of form.elements) {
    field.removeAttribute("aria-invalid");
    const value = field.value?.trim() ? field.value : field.dataset.otherwise ?? field.value;
    if (!field.name || !value || field.disabled) continue;
    if (field.type !== "checkbox") body[field.name] = field.type === "number" ? Number(value) : value;
    else if (field.checked) (body[field.name] ??= []).push(value);
  }
  return body;
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  const handler = handlers[form.dataset.handler ?? (form.dataset.post && "post")];
  if (!handler) return;
  event.preventDefault();
  if (form.ariaBusy) return; // a double click
  form.ariaBusy = "true";
  $("[data-problem]", form)?.setAttribute("hidden", "");
  try {
    await handler(form, read(form));
  } catch (problem) {
    complain(form, problem);
  }
  form.ariaBusy = null;
});

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset.copy) return;
  const source = document.getElementById(target.dataset.copy);
  getSelection().selectAllChildren(source);
  target.textContent = await navigator.clipboard.writeText(source.textContent).then(() => "Copied", () => "Selected");
  await pause(2000);
  target.textContent = "Copy";
});

// A token must not come back with the Back button, nor a form stay busy.
addEventListener("pageshow", (event) => event.persisted && location.reload());
addEventListener("hashchange", () => location.hash.includes("=") && location.reload());

// What was done before the reload is said, and takes the focus that its button has lost.
if (sessionStorage.getItem("done")) {
  $("#done").textContent = sessionStorage.getItem("done");
  sessionStorage.removeItem("done");
  reveal($("#done"));
}
if ($("#request")) prepareRequest($("#request"));
if ($("#approve")) prepareApproval($("#approve"));
if ($("#ask")) followAsk($("#ask").dataset);
if ($("#player")) preparePlayer($("#player"));
if ($("#watch")) watchRecording($("#watch"));
if ($("#session")) followSession($("#session").dataset);
if ($("#enrol") && fragment.has("invite")) {
  $("#enrol").elements.invite.value = fragment.get("invite");
  history.replaceState(null, "", location.pathname);
}
tick();
setInterval(tick, 500);
