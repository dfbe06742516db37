// A tab: its answer, and then its items.

import { href } from "./address.js";
import { Budgets } from "./budgets.js";
import { Filters, Pages, Sorter } from "./controls.js";
import { gaugeHint } from "./gauge.js";
import { Answer, Badge, Hints, Note, Notices, Section } from "./parts.js";
import { html } from "./preact.js";
import { Rows } from "./rows.js";

const FEW = 5; // items, which on a phone need no filters above them
const HISTORY_HINT = "The start and end are estimates. An alarm comes only once there is enough evidence.";

export function List({ list, address }) {
  const { name, question, answer, rows, firing = [], budgets = [], monitors, unlisted = [] } = list;
  const hint = gaugeHint(rows);
  const results = html`<${Results} list=${list} address=${address} />`;
  return html`
    <section class="card hero">
      <h1 class="question">${question}</h1>
      <${Answer} ...${answer} />
      ${firing.length > 0 && html`<div id="firing"><${Rows} rows=${firing} /></div>`}
    </section>
    ${budgets.length > 0 && html`<${Budgets} budgets=${budgets} more=${list.objectives} />`}
    ${name === "incidents" ? html`<${Section} title="History" hint=${HISTORY_HINT}>${results}<//>` : results}
    ${hint && html`<p class="hint">${hint}</p>`}
    <${Notices} notices=${unlisted} />
    ${monitors && html`<${MonitorList} monitors=${monitors} />`}
  `;
}

function Results({ list, address }) {
  const { name, columns, figures, rows, total, nouns, left_out = [] } = list;
  const filtered = address.search || address.status || address.in;
  const sorter = (column) => html`<${Sorter} column=${column} sort=${address.sort} />`;
  const nothing = filtered
    ? html`No ${nouns[0]} matches. <a href=${href({ view: name })}>Show all</a>`
    : `No ${nouns[1]} so far.`;
  return html`
    <div class="card ${filtered || total > FEW ? "" : "few"}" id="results">
      <${Filters} list=${list} address=${address} />
      ${
        rows.length
          ? html`<${Rows} rows=${rows} columns=${columns} figures=${figures} title=${sorter} />`
          : html`<p class="empty">${nothing}</p>`
      }
      <${Pages} ...${list} />
      ${left_out.length > 0 && html`<div class="left-out"><${Hints} texts=${left_out} /></div>`}
    </div>
  `;
}

function MonitorList({ monitors }) {
  const monitor = ({ name, about, tally, notes }) => html`
    <li>
      <a class="name" href=${href({ view: "monitors", in: name })}><bdi>${name}</bdi></a>
      <span>${about}${notes.map((text) => html`<${Note} text=${text} />`)}</span>
      <span class="badges">${tally.map((badge) => html`<${Badge} ...${badge} />`)}</span>
    </li>
  `;
  return html`
    <${Section} id="monitors" title="What each monitor asks">
      <ul class="card plain">${monitors.map(monitor)}</ul>
    <//>
  `;
}
