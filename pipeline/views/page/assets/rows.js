// Rows of verdicts, each a link to its item. One Tab enters the list, the arrows move in it, and the next Tab leaves.

import { itemHref, linkId } from "./address.js";
import { Gauge } from "./gauge.js";
import { Badge, Cell, Prose, Reason, Stale } from "./parts.js";
import { html, useState } from "./preact.js";

export const Line = ({ badge, subject, text, figure, note, stale }) => html`
  <div class="line">
    <span class="badges"><${Badge} ...${badge} /><${Stale} why=${stale} /></span>
    <span class="says"><${Reason} subject=${subject} text=${text} />${note && html`<span class="note"><${Prose} text=${note} /></span>`}</span>
    ${figure && html`
      <span class="figure">
        <span><${Cell} ...${figure} /></span>
        ${figure.gauge && html`<${Gauge} gauge=${figure.gauge} tone=${badge.tone} />`}
      </span>
    `}
  </div>
`;

// `columns` ends with those of the rows' cells. Without it the cells are left out.
export function Rows({ rows, columns, head }) {
  const [entry, setEntry] = useState(null); // the row at which Tab enters
  const seen = new Map();
  const ids = rows.map(({ link }) => {
    const id = linkId(link);
    seen.set(id, (seen.get(id) ?? 0) + 1);
    return `${id} ${seen.get(id)}`;
  });
  const row = ({ link, name, about, lines, cells = [], stale }, i) => html`
    <li key=${ids[i]}>
      <a
        class="row ${stale ? "is-stale" : ""}"
        href=${Object.keys(link).length ? itemHref(link) : null}
        data-item=${linkId(link)}
        tabindex=${ids[i] === entry || (!i && !ids.includes(entry)) ? 0 : -1}
        onFocus=${() => setEntry(ids[i])}
      >
        <span class="who"><bdi class="name">${name}</bdi>${about && html`<span class="note">${about}</span>`}</span>
        <div class="lines">${lines.map((line, j) => html`<${Line} ...${line} stale=${j ? null : stale} />`)}</div>
        ${columns && cells.length > 0 && html`
          <span class="cells">
            ${cells.map((cell, j) => html`<span class="cell" data-title=${columns.at(j - cells.length).title}><${Cell} ...${cell} /></span>`)}
          </span>
        `}
      </a>
    </li>
  `;
  return html`<div class="rows">${head}<ul>${rows.map(row)}</ul></div>`;
}

// The titles above the rows. `title` draws one.
export function Head({ columns, figures = false, title = (column) => column.title }) {
  const [name, verdict, ...rest] = columns;
  return html`
    <div class="row head">
      <span class="who">${title(name)}</span>
      <div class="lines">
        <div class="line">
          <span class="badges">${title(verdict)}</span><span class="says" />
          ${figures && html`<span class="figure">${title(rest.shift())}</span>`}
        </div>
      </div>
      <span class="cells">${rest.map((column) => html`<span class="cell">${title(column)}</span>`)}</span>
    </div>
  `;
}
