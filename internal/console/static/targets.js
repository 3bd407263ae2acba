// Shows a few targets at a time, and finds one among hundreds.

import { $ } from "./page.js";

const maxShown = 6;

const opens = (scope, target) => target.dataset.openedBy.split(", ").includes(scope);

const wordsIn = (search) => (search?.value ?? "").normalize().toLowerCase().split(/\s+/).filter(Boolean);

// show shows the first targets that have all the words, and returns them.
function show(within, words, isWanted) {
  const targets = [...within.querySelectorAll("[data-opened-by]")];
  const found = targets.filter((target) => isWanted(target) && words.every((word) => target.dataset.words.includes(word)));
  const shown = found.filter((target, i) => i < maxShown || "always" in target.dataset);
  for (const target of targets) target.hidden = !shown.includes(target);
  const more = found.length - shown.length;
  $("[data-more]", within).textContent = more ? `There are ${more} more. Search to find one.` : words.length && !found.length ? "No target matches." : "";
  return shown;
}

function onSearch(search, update) {
  if (search) {
    search.oninput = update;
    search.onkeydown = (event) => { if (event.key === "Enter") event.preventDefault(); }; // or it would send the request
  }
  update();
}

// showGranted shows how to reach the targets that a grant opens.
export function showGranted(panel, scope) {
  const search = $("[data-find-target]", panel);
  onSearch(search, () => show(panel, wordsIn(search), (target) => opens(scope, target)));
}

// showOffered shows what the form's scope opens. A search looks in every scope, and offers to change to the right one.
export function showOffered(form) {
  const [list, search, { scope }] = [$("#opens"), $("[data-find-target]", form), form.elements];
  if (!list) return;
  onSearch(search, () => {
    const words = wordsIn(search);
    const shown = show(list, words, (target) => words.length || opens(scope.value, target));
    $("[data-heading]", list).textContent = shown.length && !words.length ? "It opens" : "";
    for (const target of shown) {
      const mayRequest = (name) => opens(name, target) && [...scope.options].some(({ value }) => value === name);
      const needed = [target.dataset.scope, ...target.dataset.openedBy.split(", ")].find(mayRequest);
      Object.assign($("button", target), {
        hidden: opens(scope.value, target) || !needed,
        textContent: `Change the scope to ${needed}`,
        onclick: () => {
          scope.value = needed;
          scope.dispatchEvent(new Event("change"));
        },
      });
    }
  });
}
