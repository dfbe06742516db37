// A list's search, filters, order and pages. Each only changes the address.

import { currentAddress, go } from "./address.js";
import { whole } from "./parts.js";
import { html, useLayoutEffect, useRef } from "./preact.js";

const change = (changes, replace) => go({ ...currentAddress(), page: "", ...changes }, replace);

export function Filters({ list: { nouns, statuses, monitors = [] }, address }) {
  return html`
    <div class="filters">
      <${Search} label="Search ${nouns[1]}" />
      ${(monitors.length > 1 || address.in) && html`<${Choice} monitors=${monitors} chosen=${address.in} />`}
      <${Chips} statuses=${statuses} chosen=${address.status} />
    </div>
  `;
}

function Search({ label }) {
  const box = useRef();
  // An answer can be older than what has been typed since, so the box follows the address itself.
  useLayoutEffect(() => {
    const wanted = currentAddress().search ?? "";
    if (box.current.value !== wanted) box.current.value = wanted;
  });
  return html`
    <input
      id="search"
      ref=${box}
      type="search"
      placeholder=${label}
      aria-label=${label}
      aria-keyshortcuts="/"
      maxlength="200"
      autocomplete="off"
      spellcheck=${false}
      onInput=${(event) => change({ search: event.target.value }, true)}
    />
  `;
}

const Choice = ({ monitors, chosen = "" }) => html`
  <select aria-label="Monitor" value=${chosen} onChange=${(event) => change({ in: event.target.value })}>
    <option value="">All monitors</option>
    ${monitors.map(({ name }) => html`<option value=${name}>${name}</option>`)}
  </select>
`;

// The chosen status stays when nothing has it any more, so that the reader can see why the list is empty.
function Chips({ statuses, chosen = "" }) {
  const all = Object.values(statuses).reduce((a, b) => a + b, 0);
  const counts = { [chosen]: 0, ...statuses, "": all };
  const chip = (status) => html`
    <button key=${status} aria-pressed=${chosen === status} onClick=${() => change({ status })}>
      ${status || "All"} <span class="count">${whole(counts[status])}</span>
    </button>
  `;
  return html`<div class="chips" role="group" aria-label="Filter">${Object.keys(counts).sort().map(chip)}</div>`;
}

// A first click sorts in the column's natural order, and a second one reverses that.
export function Sorter({ column, sort = "status" }) {
  const reversed = sort === `-${column.sort}`;
  const active = reversed || sort === column.sort;
  const next = active && !reversed ? `-${column.sort}` : column.sort;
  const [arrow, order] = Boolean(column.falling) === reversed ? ["↑", "ascending"] : ["↓", "descending"];
  return html`
    <button aria-pressed=${active} onClick=${() => change({ sort: next })}>
      ${column.title}${active && html`<span class="arrow" aria-label=${order}>${arrow}</span>`}
    </button>
  `;
}

export function Pages({ total, page, size, nouns }) {
  if (total <= size) return null;
  // A button that is really disabled would lose the focus on the last page.
  const button = (label, target, possible) => html`
    <button
      aria-disabled=${!possible}
      tabindex=${possible ? 0 : -1}
      onClick=${() => possible && change({ page: String(target) })}
    >
      ${label}
    </button>
  `;
  const [first, last] = [(page - 1) * size + 1, Math.min(page * size, total)];
  return html`
    <footer class="pages">
      <span id="shown">${whole(first)} to ${whole(last)} of ${whole(total)} ${nouns[1]}</span>
      ${button("Previous", page - 1, page > 1)}
      ${button("Next", page + 1, last < total)}
    </footer>
  `;
}
