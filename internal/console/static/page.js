// What every page shares. Text goes into a page only as textContent.

export const $ = (selector, within = document) => within.querySelector(selector);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// The server renders the parts that a script adds to a page, so that no text becomes markup here.
export const fetchPage = (path) => new Promise((resolve) => {
  const request = Object.assign(new XMLHttpRequest(), { responseType: "document", timeout: 20_000 });
  request.onloadend = () => resolve(request.response);
  request.open("GET", path);
  request.send();
});

export function reveal(section) {
  section.hidden = false;
  section.focus();
}

export function complain(form, problem) {
  const box = $("[data-problem]", form);
  if (!box) return alert(problem.message);
  const detail = problem.message.replace(/^incident_ref|^ttl_minutes|^review_notes|^actor_id|^session_ids/, (name) =>
    ({ incident_ref: "the incident", ttl_minutes: "the minutes", review_notes: "the notes", actor_id: "the name", session_ids: "the review" })[name]);
  box.textContent = detail[0].toUpperCase() + detail.slice(1).replace(/\.?$/, ".");
  box.hidden = false;
  const field = form.elements[problem.field];
  field?.setAttribute?.("aria-invalid", "true");
  field?.closest?.("details")?.setAttribute("open", "");
  (field ?? $("button", form)).focus?.();
  box.scrollIntoView({ block: "nearest" });
}

// Secrets come in the address's fragment, which no server sees. It is kept across a sign-in.
export const fragment = (() => {
  const hash = location.hash.includes("=") ? location.hash.slice(1) : sessionStorage.getItem("fragment") ?? "";
  if ($("[data-keep-fragment]")) sessionStorage.setItem("fragment", hash);
  else sessionStorage.removeItem("fragment");
  return new URLSearchParams(hash);
})();

// Countdowns run on the server's clock, since this device's may be wrong.
const skew = Date.parse(document.body.dataset.now) - Date.now();

export const msUntil = (time) => Date.parse(time) - Date.now() - skew;

export function tick() {
  for (const time of document.querySelectorAll("time[data-countdown][datetime]")) {
    const seconds = Math.max(0, Math.floor(msUntil(time.dateTime) / 1000));
    const [h, m, s] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60];
    time.textContent = h ? `${h} h ${m} min` : m ? `${m} min ${s} s` : `${s} s`;
  }
  const expiry = $("time[data-expiry][datetime]");
  for (const warning of document.querySelectorAll("[data-near-end]")) warning.hidden = !expiry || msUntil(expiry.dateTime) > 5 * 60_000;
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
