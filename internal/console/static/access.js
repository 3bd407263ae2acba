// Asking for a grant, waiting for it, and showing its token.

import { call, post, sessions } from "./api.js";
import { followSession } from "./live.js";
import { $, element, pause, reveal, tick } from "./page.js";
import { showGranted, showOffered } from "./targets.js";

export function showToken(access, scope) {
  const panel = $("#token");
  showGranted(panel, scope ?? panel.dataset.scope);
  const target = (panel.dataset.returnTo || "https://APPLICATION/").replaceAll("'", "%27");
  $("#token-value").textContent = access.token;
  $("#token-curl").textContent = `curl -H 'X-Break-Glass-Token: ${access.token}' '${target}'`;
  for (const form of panel.querySelectorAll("[data-enters]")) {
    form.elements.token.value = access.token;
    // The application takes a token only from this origin, which the usual policy would keep from it.
    form.onsubmit = () => document.head.append(Object.assign(document.createElement("meta"), { name: "referrer", content: "origin" }));
  }
  for (const link of panel.querySelectorAll("[data-session-link]")) link.href = `/sessions/${access.session_id}`;
  $("time", panel).dateTime = access.expires_at;
  tick();
  reveal(panel);
}

function showChannels(alerts = [], givenUp = []) {
  const items = alerts.map(({ channel, delivered_at, error }) =>
    delivered_at ? element("li", `✓ ${channel} accepted the alert`, "good")
    : givenUp.includes(channel) ? element("li", `✗ ${channel}: ${error}`, "bad")
    : error ? element("li", `… retrying ${channel}: ${error}`, "warn")
    : element("li", `… waiting for ${channel}`, "dim"));
  const list = $("#held ul");
  if (list.textContent !== items.map((item) => item.textContent).join("")) list.replaceChildren(...items);
}

async function followHeld(id) {
  while (!$("#held").hidden) {
    await pause(250);
    const session = await call(`${sessions}/${id}`).catch(() => null); // it may not be in the log yet
    const troubled = session?.alerts.some(({ error }) => error);
    const { events = [] } = troubled ? await call(`${sessions}/${id}/events`).catch(() => ({})) : {};
    if (session && !$("#held").hidden) {
      $("#held time").dateTime = session.alert_deadline;
      showChannels(session.alerts, events.filter(({ data }) => data.final).map(({ data }) => data.channel));
      tick();
    }
  }
}

export async function request(form, body) {
  const formAddress = location.href;
  const returnTo = $("#token").dataset.returnTo;
  if (form.elements.scope.selectedOptions[0].dataset.approvers) {
    const { ask_id: ask } = await call(`${sessions}/asks`, body);
    location.assign(`/asks/${ask}${returnTo ? `?return_to=${encodeURIComponent(returnTo)}` : ""}`);
    return new Promise(() => {}); // the form stays busy until that page is there
  }
  let id;
  $("#next-step").hidden = true;
  try {
    const access = await post(`${sessions}/start`, body, (first) => {
      // From here on a reload lands on the session, where the token can be claimed, and never asks twice.
      id = first.session_id;
      history.replaceState(null, "", `/sessions/${id}${returnTo ? `?return_to=${encodeURIComponent(returnTo)}` : ""}`);
      for (const part of [form, ...document.querySelectorAll("[data-until-asked]")]) part.hidden = true;
      $("#held").dataset.id = id;
      showChannels();
      reveal($("#held"));
      followHeld(id);
    });
    if (!access.token) return location.reload();
    $("h1").textContent = "Access granted";
    showToken(access, body.scope);
    followSession({ id, status: "active" });
  } catch (problem) {
    // With the connection lost, the request may have gone through.
    for (let outcome = problem.code; id && outcome === "network";) {
      await pause(1000);
      outcome = await call(`${sessions}/${id}`).then(() => "found", ({ code }) => code);
      if (outcome === "found") return location.reload();
    }
    history.replaceState(null, "", formAddress);
    form.hidden = false;
    if (problem.code === "conflict" && id && $("#held").dataset.cancelled === id) throw new Error("you cancelled the request. Nothing was granted");
    $("#next-step").hidden = !["alert_not_delivered", "unavailable"].includes(problem.code);
    throw problem;
  } finally {
    $("#held").hidden = true;
  }
}

export async function cancel() {
  const held = $("#held");
  held.dataset.cancelled = held.dataset.id;
  // It may not be in the log yet.
  for (let found = false; !found && !held.hidden; await pause(100)) {
    found = await call(`${sessions}/${held.dataset.id}/revoke`, { reason: "Cancelled by its requester while ops was being alerted." })
      .then(() => true, (problem) => {
        if (problem.code !== "not_found") throw problem;
      });
  }
}

export async function claim() {
  showToken(await post(`${sessions}/${$("#session").dataset.id}/claim`, {}));
}

// pasteToken lets this browser use a token that a terminal holds, without a claim.
export async function pasteToken(form, { token }) {
  const { id } = $("#session").dataset;
  const [pasted] = token.match(new RegExp(`bg_${id}_[0-9a-f]{64}`)) ?? [];
  if (!pasted) throw new Error("that is not a whole token of this grant");
  form.reset();
  showToken({ token: pasted, session_id: id, expires_at: $("time[data-expiry][datetime]").dateTime });
}

export async function gateCookie(form) {
  const { url } = await call("/console/gate-cookie", { token: $("#token-value").textContent, return_to: $("#token").dataset.returnTo });
  if (url) location.assign(url);
  else $("[data-done]", form).textContent = "Done. This browser now holds the grant.";
}

export function prepareRequest(form) {
  const { reason, scope, ttl_minutes: minutes } = form.elements;
  const counter = $("#count");
  // The server counts, so that the form cannot disagree with it. One question is out at a time.
  let counting = false;
  async function count() {
    if (counting) return;
    counting = true;
    for (let counted; counted !== reason.value;) {
      counted = reason.value;
      const { characters, problem } = await call("/console/count", { reason: counted }).catch((error) => ({ problem: error.message }));
      counter.textContent = characters < counter.dataset.min ? `At least ${counter.dataset.min} characters${characters ? `: ${counter.dataset.min - characters} more` : ""}` : problem || `✓ ${characters} characters`;
      counter.classList.toggle("good", !problem);
    }
    counting = false;
  }
  function limit(event) {
    const limits = scope.selectedOptions[0].dataset;
    minutes.max = limits.max;
    $("#needs-approver").hidden = !limits.approvers;
    $("#needs-approver span").textContent = limits.approvers;
    $("#request > button").textContent = limits.approvers ? "Ask for an approver" : "Touch passkey and alert ops";
    $("details", form).hidden = form.elements.grantee.disabled = Boolean(limits.approvers);
    showOffered(form);
    if (event || !minutes.value) minutes.value = limits.default;
  }
  reason.addEventListener("input", count);
  scope.addEventListener("change", limit);
  count();
  limit();
}
