// A tab: its answer, and its items with their search, filters, order and pages.

import { currentAddress, go, href } from "./address.js";
import { GAUGE_HINT } from "./gauge.js";
import { Budgets } from "./incidents.js";
import { Answer, Badge, Notice, Prose, Section, whole } from "./parts.js";
import { html, useLayoutEffect, useRef } from "./preact.js";
import { Head, Rows } from "./rows.js";

const FEW = 5; // items, which on a phone need no filters above them

const change = (changes, replace) => go({ ...currentAddress(), page: "", ...changes }, replace);

export function List({ list, address }) {
  const { name, question, answer, firing = [], budgets = [], monitors, unlisted = [] } = list;
  const results = html`<${Results} list=${list} address=${address} />`;
  const history = "The start and end are estimates. An alarm comes only once there is enough evidence.";
  return html`
    <section class="card hero">
      <h1 class="question">${question}</h1>
      <${Answer} ...${answer} />
      ${firing.length > 0 && html`<div id="firing"><${Rows} rows=${firing} /></div>`}
    </section>
    ${budgets.length > 0 && html`<${Budgets} budgets=${budgets} more=${list.objectives} />`}
    ${name === "incidents" ? html`<${Section} title="History" hint=${history}>${results}<//>` : results}
    ${list.rows.some(({ lines }) => lines[0].figure?.gauge) && html`<p class="hint">${GAUGE_HINT}</p>`}
    ${unlisted.map((notice) => html`<${Notice} ...${notice} />`)}
    ${monitors && html`<${MonitorList} monitors=${monitors} />`}
  `;
}

function Results({ list, address }) {
  const { columns, figures, rows, nouns, left_out = [] } = list;
  const head = html`<${Head} columns=${columns} figures=${figures} title=${(column) => html`<${Sorter} column=${column} sort=${address.sort} />`} />`;
  const filtered = address.search || address.status || address.in;
  return html`
    <div class="card ${filtered || list.total > FEW ? "" : "few"}" id="results">
      <${Filters} list=${list} address=${address} />
      ${rows.length
        ? html`<${Rows} rows=${rows} columns=${columns} head=${head} />`
        : html`<p class="empty">${filtered ? html`No ${nouns[0]} matches. <a href=${href({ view: list.name })}>Show all</a>` : `No ${nouns[1]} so far.`}</p>`}
      <${Pages} ...${list} />
      ${left_out.map((text) => html`<p class="hint left-out"><${Prose} text=${text} /></p>`)}
    </div>
  `;
}

function Filters({ list: { nouns, statuses, monitors = [] }, address }) {
  const search = useRef();
  // An answer can be older than what has been typed since, so the box follows the address itself.
  useLayoutEffect(() => {
    const wanted = currentAddress().search ?? "";
    if (search.current.value !== wanted) search.current.value = wanted;
  });
  const counts = { ...(address.status && { [address.status]: 0 }), ...statuses };
  const chip = (status, label, count) => html`
    <button type="button" key=${status} aria-pressed=${(address.status ?? "") === status} onClick=${() => change({ status })}>
      ${label} <span class="count">${whole(count)}</span>
    </button>
  `;
  const all = Object.values(counts).reduce((a, b) => a + b, 0);
  return html`
    <div class="filters">
      <input
        id="search" ref=${search} type="search" placeholder="Search ${nouns[1]}" aria-label="Search ${nouns[1]}" aria-keyshortcuts="/"
        maxlength="200" autocomplete="off" spellcheck=${false}
        onInput=${(event) => change({ search: event.target.value }, true)}
      />
      ${(monitors.length > 1 || address.in) && html`
        <select aria-label="Monitor" value=${address.in ?? ""} onChange=${(event) => change({ in: event.target.value })}>
          <option value="">All monitors</option>
          ${[...new Set([...monitors.map(({ name }) => name), address.in].filter(Boolean))].map((name) => html`<option value=${name}>${name}</option>`)}
        </select>
      `}
      <div class="chips" role="group" aria-label="Filter">
        ${chip("", "All", all)}${Object.keys(counts).sort().map((status) => chip(status, status, counts[status]))}
      </div>
    </div>
  `;
}

// A first click sorts in the column's natural order, and a second one reverses that.
function Sorter({ column, sort = "status" }) {
  const reversed = sort === `-${column.sort}`;
  const active = reversed || sort === column.sort;
  const falling = Boolean(column.falling) !== reversed;
  return html`
    <button type="button" aria-pressed=${active} onClick=${() => change({ sort: active && !reversed ? `-${column.sort}` : column.sort })}>
      ${column.title}${active && html`<span class="arrow" aria-label=${falling ? "descending" : "ascending"}>${falling ? "↓" : "↑"}</span>`}
    </button>
  `;
}

function Pages({ total, page, size, nouns }) {
  if (total <= size) return null;
  const turnTo = (number, label, possible) => html`
    <button type="button" aria-disabled=${!possible} tabindex=${possible ? 0 : -1} onClick=${() => possible && change({ page: String(number) })}>${label}</button>
  `;
  return html`
    <footer class="pages">
      <span id="shown">${whole((page - 1) * size + 1)} to ${whole(Math.min(page * size, total))} of ${whole(total)} ${nouns[1]}</span>
      ${turnTo(page - 1, "Previous", page > 1)}${turnTo(page + 1, "Next", page * size < total)}
    </footer>
  `;
}

const MonitorList = ({ monitors }) => html`
  <${Section} title="What each monitor asks" id="monitors">
    <ul class="card plain">
      ${monitors.map(({ name, about, tally, notes }) => html`
        <li>
          <a class="name" href=${href({ view: "monitors", in: name })}><bdi>${name}</bdi></a>
          <span>${about}${notes.map((text) => html`<span class="note"><${Prose} text=${text} /></span>`)}</span>
          <span class="badges">${tally.map((badge) => html`<${Badge} ...${badge} />`)}</span>
        </li>
      `)}
    </ul>
  <//>
`;
