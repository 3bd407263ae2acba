// Keeps a session's page up to date, and shows a recording as it grows.

import { call, sessions } from "./api.js";
import { $, element, fetchPage, pause } from "./page.js";
import { drawScreen } from "./player.js";

const shown = new Map();

function replaceParts(page) {
  for (const fresh of page.querySelectorAll("[data-live]")) {
    const old = document.getElementById(fresh.id);
    if (!old || shown.get(fresh.id) === fresh.outerHTML) continue;
    shown.set(fresh.id, fresh.outerHTML);
    const opened = new Map([...old.querySelectorAll("details")].map(({ dataset, open }) => [dataset.key, open]));
    for (const details of fresh.querySelectorAll("details")) details.open = opened.get(details.dataset.key) ?? details.open;
    if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
  }
}

// followSession fetches the live parts whenever the log has more, and reloads the page when the status changes.
// A new expiry is shown in place, since a reload would lose the token.
export async function followSession({ id, status }) {
  let [stream, hasNews, fetchedAt] = [null, false, Date.now()];
  while (status === "pending" || status === "active") {
    await pause(200);
    // A browser has only six connections to a server, so a hidden page gives its own up.
    if (document.hidden || stream?.readyState === EventSource.CLOSED) stream = stream?.close();
    if (document.hidden) continue;
    // Without a stream, and for an expiry that no granter writes down, it still looks now and then.
    const isDue = Date.now() - fetchedAt > (stream?.readyState === EventSource.OPEN ? 10_000 : 3000);
    if (stream === null || (!stream && isDue)) {
      stream = new EventSource(`${sessions}/${id}/live?skip_past=true`);
      stream.onopen = stream.onmessage = () => { hasNews = true; };
    }
    if (!hasNews && !isDue) continue;
    [hasNews, fetchedAt] = [false, Date.now()];
    const page = await fetchPage(`/sessions/${id}/now`);
    const state = page && $("#state", page);
    if (state && state.dataset.status !== status) {
      // The form that has changed the status reloads the page itself, and says what it did.
      if (!$("form[aria-busy=true]")) return location.reload();
      hasNews = true;
      continue;
    }
    for (const time of state?.dateTime ? document.querySelectorAll("time[data-expiry]") : []) time.dateTime = state.dateTime;
    const isWhole = Boolean(state) && !("incomplete" in state.dataset);
    $("#stale")?.toggleAttribute("hidden", isWhole);
    if (isWhole) replaceParts(page);
    await pause(Math.min(3 * (Date.now() - fetchedAt), 5000)); // a large session is fetched less often
  }
}

const maxLines = 200;

function addLines(list, lines) {
  const wasAtEnd = innerHeight + scrollY >= document.body.scrollHeight - 40;
  for (const { clock = "", text, code } of lines) {
    const item = element("li", "");
    item.append(element("time", clock, "dim"), code ? element("code", text) : element("span", text, "dim"));
    list.append(item);
  }
  while (list.children.length > maxLines) list.firstChild.remove();
  if (wasAtEnd && lines.length && !$(".screen")) scrollTo(0, document.body.scrollHeight);
}

// watchOnce resolves to whether the recording has ended.
function watchOnce(card, say) {
  const [screen, list, stream] = [$(".screen", card), $("ol", card), new EventSource(card.dataset.frames)];
  const rows = [];
  stream.onopen = () => {
    list.replaceChildren();
    say("Live.", "good");
  };
  return new Promise((resolve) => {
    stream.onerror = () => resolve(false);
    stream.onmessage = ({ data }) => {
      const { frame, lines = [], end } = JSON.parse(data);
      for (const { y, runs } of frame?.rows ?? []) rows[y] = runs;
      if (frame) drawScreen(screen, frame, rows);
      addLines(list, lines);
      if (end) resolve(true);
    };
  }).finally(() => stream.close());
}

export async function watchRecording(card) {
  const say = (words, tone) => Object.assign($("#watch-state"), { textContent: words, className: `notice ${tone}` });
  while (!await watchOnce(card, say)) {
    const [session, me] = await Promise.all([`${sessions}/${card.dataset.session}`, "/v1/me"].map((path) => call(path).catch((problem) => problem)));
    if (session.ended_at) return say("The grant has ended.", "");
    const mayWatch = me.user === session.grantee || me.permissions?.includes("sessions.watch");
    if (me.code === "unauthenticated" || (me.user && session.grantee && !mayWatch)) {
      return say("You may not watch this. That requires being signed in, with a group in policy.watchers or policy.reviewers.", "bad");
    }
    say("This is not live: the server is not sending it. Trying again…", "warn");
    await pause(3000);
  }
  say("This connection has ended.", "");
}
