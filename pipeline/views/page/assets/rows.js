// Rows of verdicts, each a link to its item. One Tab enters them, the arrows move, and the next Tab leaves.

import { itemHref, linkId } from "./address.js";
import { Gauge } from "./gauge.js";
import { Badge, Cell, Note, Reason, Stale } from "./parts.js";
import { html, useState } from "./preact.js";

export const Line = ({ badge, subject, text, figure, note, stale }) => html`
  <div class="line">
    <span class="badges"><${Badge} ...${badge} /><${Stale} why=${stale} /></span>
    <span class="says"><${Reason} subject=${subject} text=${text} /><${Note} text=${note} /></span>
    ${
      figure &&
      html`
      <span class="figure">
        <span><${Cell} ...${figure} /></span>
        ${figure.gauge && html`<${Gauge} gauge=${figure.gauge} tone=${badge.tone} />`}
      </span>
    `
    }
  </div>
`;

// Without `columns` it has no head and no cells. `title` draws a column's title.
export function Rows({ rows, columns, figures = false, title = (column) => column.title }) {
  const [focused, setFocused] = useState(null);
  const ids = distinctIds(rows);
  const entry = ids.includes(focused) ? focused : ids[0];
  const row = (each, i) => html`
    <li key=${ids[i]}>
      <${Row} ...${each} columns=${columns} isEntry=${ids[i] === entry} onFocus=${() => setFocused(ids[i])} />
    </li>
  `;
  return html`
    <div class="rows">
      ${columns && html`<${Head} columns=${columns} figures=${figures} title=${title} />`}
      <ul>${rows.map(row)}</ul>
    </div>
  `;
}

// A row keeps its element, and so the focus, when others move. Several incidents can link to one key.
function distinctIds(rows) {
  const counts = new Map();
  return rows.map(({ link }) => {
    const id = linkId(link);
    counts.set(id, (counts.get(id) ?? 0) + 1);
    return `${id} ${counts.get(id)}`;
  });
}

function Row({ link, name, about, lines, cells = [], stale, columns, isEntry, onFocus }) {
  const line = (each, i) => html`<${Line} ...${each} stale=${i === 0 && stale} />`;
  const cell = (each, i) => html`
    <span class="cell" data-title=${columns.at(i - cells.length).title}><${Cell} ...${each} /></span>
  `;
  return html`
    <a
      class="row ${stale ? "is-stale" : ""}"
      href=${Object.keys(link).length ? itemHref(link) : null}
      data-item=${linkId(link)}
      tabindex=${isEntry ? 0 : -1}
      onFocus=${onFocus}
    >
      <span class="who"><bdi class="name">${name}</bdi><${Note} text=${about} /></span>
      <div class="lines">${lines.map(line)}</div>
      ${columns && html`<span class="cells">${cells.map(cell)}</span>`}
    </a>
  `;
}

function Head({ columns: [name, verdict, ...rest], figures, title }) {
  const cells = figures ? rest.slice(1) : rest;
  return html`
    <div class="row head">
      <span class="who">${title(name)}</span>
      <div class="lines">
        <div class="line">
          <span class="badges">${title(verdict)}</span>
          <span class="says" />
          ${figures && html`<span class="figure">${title(rest[0])}</span>`}
        </div>
      </div>
      <span class="cells">${cells.map((column) => html`<span class="cell">${title(column)}</span>`)}</span>
    </div>
  `;
}
