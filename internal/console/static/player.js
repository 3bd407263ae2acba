// Plays a terminal's recording. The server has done the emulating: a frame says only which rows changed.

import { $, element, fetchPage } from "./page.js";

const longestPause = 1.5;
const palette = ["#2e3436", "#e0564b", "#5fb363", "#d0a93c", "#5b8fe0", "#b678c4", "#3fb2b5", "#d3d7cf",
  "#7b8187", "#f5867c", "#8ae234", "#fce94f", "#8fbbec", "#d7a2e3", "#5fe3e3", "#ffffff"];

function drawRun({ s, fg, bg, style = "" }) {
  const span = element("span", s, [...style].map((letter) => `t-${letter}`).join(" "));
  const colours = [palette[fg] ?? fg ?? "", palette[bg] ?? bg ?? ""];
  if (style.includes("r")) colours.splice(0, 2, colours[1] || "var(--screen)", colours[0] || "var(--glow)");
  [span.style.color, span.style.backgroundColor] = colours;
  return span;
}

export function drawScreen(screen, { w, h }, rows) {
  screen.style.setProperty("--columns", w);
  screen.replaceChildren(...Array.from({ length: h }, (_, y) => {
    const row = element("div", "");
    row.append(...(rows[y] ?? []).map(drawRun));
    return row;
  }));
}

const clock = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

const enoughMatches = 2000;

// A search of a large recording is answered in parts. If one fails, the link to it stays.
async function searchOn() {
  const [list, next] = [$("ol.transcript"), () => $("#transcript-end a[rel=next]")];
  while (next() && list.children.length < enoughMatches) {
    const page = await fetchPage(next().href);
    if (!page || !$("#transcript-end", page)) return;
    list.append(...$("ol.transcript", page).children);
    $("#transcript-end").replaceChildren(...$("#transcript-end", page).childNodes);
    $("#no-match").hidden = Boolean(next()) || list.children.length > 0;
  }
}

export function preparePlayer(player) {
  const frames = JSON.parse(player.dataset.film);
  const [from, until, end] = ["from", "until", "end"].map((name) => Number(player.dataset[name]));
  const [screen, button, slider] = [$(".screen", player), $("#play"), $("#seek")];
  let [now, next, rows, playing, lastTick] = [from, 0, [], false, 0];

  function show(time) {
    if (time < now) [next, rows] = [0, []];
    now = time;
    const before = next;
    for (; next < frames.length && (next === 0 || frames[next].t <= now + 0.001); next++) {
      for (const { y, runs } of frames[next].rows) rows[y] = runs;
    }
    if (next !== before) {
      drawScreen(screen, frames[next - 1], rows);
    }
    slider.value = now;
    $("#clock").textContent = `${clock(now)} of ${clock(end)}`;
  }

  // What lies outside this stretch takes another reading.
  function seek(time, play = false) {
    if (time >= from && time <= until + 0.001) return show(time);
    location.assign(`?at=${time.toFixed(6)}${play ? "#play" : ""}`);
  }

  function setPlaying(on) {
    playing = on;
    button.textContent = on ? "Pause" : "Play";
    lastTick = performance.now();
    if (on) requestAnimationFrame(tick);
  }

  function tick() {
    if (!playing) return;
    let time = now + (performance.now() - lastTick) / 1000 * Number($("#speed").value);
    lastTick = performance.now();
    if ($("#skip").checked) time = Math.max(time, (frames[next]?.t ?? until) - longestPause);
    show(Math.min(time, until));
    if (time < until) return requestAnimationFrame(tick);
    setPlaying(false);
    if (until < end) seek(until + 0.002, true);
  }

  button.addEventListener("click", () => {
    if (!playing && now >= end) seek(0, true);
    setPlaying(!playing);
  });
  slider.addEventListener("input", () => slider.value >= from && slider.value <= until && show(Number(slider.value)));
  slider.addEventListener("change", () => seek(Number(slider.value)));
  $("#transcript").addEventListener("click", (event) => {
    const at = event.target.closest("a[data-at]")?.dataset.at;
    if (!at) return;
    event.preventDefault();
    setPlaying(false);
    // A frame lags its output a little. Another page starts at the line itself, so that its transcript has that.
    seek(at >= from && at <= until ? Math.min(Number(at) + 0.05, until) : Number(at));
    player.scrollIntoView({ block: "nearest" });
  });
  show(from);
  searchOn();
  if (location.hash === "#play") setPlaying(true);
}
