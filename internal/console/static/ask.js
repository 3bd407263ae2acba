// Waiting for a second person.

import { showToken } from "./access.js";
import { call, focused, post, sessions } from "./api.js";
import { $, element, msUntil, pause, tick } from "./page.js";

const path = () => `${sessions}/asks/${$("#ask").dataset.id}`;

// While this page is taking the grant itself, a reload would lose the token.
let taking = false;

async function take(from) {
  taking = true;
  try {
    showToken(await post(from, {}));
  } catch (problem) {
    taking = false;
    throw problem;
  }
  $("h1").textContent = "Access granted";
  for (const part of document.querySelectorAll("[data-until-granted]")) part.hidden = true;
}

export const goAlone = () => take(`${path()}/alone`);

export const claimAsk = () => take(`${sessions}/${$("#ask").dataset.session}/claim`);

function showWaiting({ alerts, alone_at: aloneAt }) {
  const items = alerts.map(({ channel, delivered_at: at }) => at ? element("li", `✓ ${channel} accepted the ask`, "good") : element("li", `… waiting for ${channel}`, "dim"));
  if ($("#told").textContent !== items.map((item) => item.textContent).join("")) $("#told").replaceChildren(...items);
  if (aloneAt) $("#alone-at time").dateTime = aloneAt;
  tick();
  const due = Boolean(aloneAt) && msUntil(aloneAt) <= 0;
  $("#alone-at").hidden = !aloneAt || due;
  $("#alone").hidden = !due;
}

export async function followAsk({ id, status, own }) {
  // Only the page that saw the approval come asks for the passkey by itself, since each claim ends the last token.
  if (sessionStorage.getItem("approved") === id) {
    sessionStorage.removeItem("approved");
    focused().then(() => $("#claim")?.requestSubmit()); // a challenge that was fetched sooner might expire
  }
  if ($("#ask-link")) $("#ask-link").textContent = location.origin + location.pathname;
  for (let wait = "0s"; status === "open"; wait = "2s") {
    const ask = await call(`${path()}?wait=${wait}`).catch(() => null);
    if (!ask || taking || $("form[aria-busy]")) {
      await pause(1000);
    } else if (ask.status !== "open") {
      if (own === "true" && ask.status === "approved") sessionStorage.setItem("approved", id);
      return location.reload();
    } else if ($("#told")) {
      showWaiting(ask);
    }
    if (!$("#token").hidden) return;
  }
}
