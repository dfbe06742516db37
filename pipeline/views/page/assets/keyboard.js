// "/" searches, the arrows move through a list, and Escape goes up from an item to its list.

const STEPS = { ArrowDown: 1, ArrowUp: -1, Home: -Infinity, End: Infinity };

export function onKey(event) {
  if (event.altKey || event.ctrlKey || event.metaKey || event.isComposing) return;
  const target = action(event.key, event.target);
  if (!target) return;
  event.preventDefault();
  if (event.key === "Escape" || event.key === "Enter") target.click();
  else target.focus();
}

// The element that the key leads to, if any.
function action(key, from) {
  const search = document.getElementById("search");
  if (from === search)
    return ["ArrowDown", "Enter"].includes(key) && document.querySelector("#results a.row");
  if (from.matches("select")) return null;
  if (key === "/") return search;
  if (key === "Escape") return document.querySelector("a.back");
  if (!(key in STEPS) || !from.matches("a.row")) return null;
  const rows = [...from.closest("ul").querySelectorAll("a.row")];
  const place = rows.indexOf(from) + STEPS[key];
  return place === -1 && from.closest("#results")
    ? search
    : rows[Math.min(Math.max(place, 0), rows.length - 1)];
}
