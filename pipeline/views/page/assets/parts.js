// The small pieces that every view uses. page/parts.py says what each is made from.

import { html } from "./preact.js";

// Each tone has a shape of its own, so that no verdict rests on colour.
const SHAPES = {
  good: "M3.5 8.5l3 3 6-7",
  bad: "M4 4l8 8M12 4l-8 8",
  warning: "M8 3v6M8 12.5v.01",
  up: "M8 13V3.5M4 7.5l4-4 4 4",
  down: "M8 3v9.5M4 8.5l4 4 4-4",
  flat: "M4 6h8M4 10h8",
  open: "M3.5 8h.01M8 8h.01M12.5 8h.01",
  stale: "M8 4.5V8l2.5 1.5M14 8A6 6 0 112 8a6 6 0 0112 0",
};

export const whole = new Intl.NumberFormat("en-US").format;
export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

export const Icon = ({ tone }) => html`
  <svg class="icon" viewBox="0 0 16 16" aria-hidden="true"><path d=${SHAPES[tone]} /></svg>
`;

export const Badge = ({ label, tone }) => html`
  <span class="badge ${tone}"><${Icon} tone=${tone} /><span>${label}</span></span>
`;

export const Stale = ({ why }) =>
  why && html`<span class="badge stale" title=${why}><${Icon} tone="stale" />Stale</span>`;

// Settings and commands stand between backticks, and a date must not break at its hyphens.
export const Prose = ({ text }) =>
  text.split(/(`[^`]+`|\d{4}-\d\d-\d\d)/).map((part, i) => {
    if (i % 2 === 0) return part;
    return part[0] === "`" ? html`<code>${part.slice(1, -1)}</code>` : html`<time>${part}</time>`;
  });

export const Reason = ({ subject, text }) => html`
  ${subject && html`<bdi class="name">${subject}</bdi>: `}<${Prose} text=${text} />
`;

export const Note = ({ text }) => text && html`<span class="note"><${Prose} text=${text} /></span>`;

export const Hints = ({ texts }) => texts.map((text) => html`<p class="hint"><${Prose} text=${text} /></p>`);

export const Cell = ({ text, note }) => html`<span class="value">${text}</span><${Note} text=${note} />`;

export const Notices = ({ notices }) => notices.map((notice) => html`<${Notice} ...${notice} />`);

function Notice({ title, text, tone = "warning", advice, code, items = [] }) {
  const head = html`<strong>${title}.</strong> <${Prose} text=${text} />`;
  const help = advice && html`<p class="advice"><${Prose} text=${advice} /></p>`;
  const listed = html`<ul>${items.map((each) => html`<li><${Cell} ...${each} /></li>`)}</ul>`;
  return html`
    <div class="notice ${tone}">
      <${Icon} tone=${tone} />
      <div>
        ${
          items.length
            ? html`<details><summary>${head}</summary>${listed}${help}</details>`
            : html`<p>${head}</p>${help}`
        }
        ${code && html`<pre>${code}</pre>`}
      </div>
    </div>
  `;
}

// The answer to a view's question, in large type.
export function Answer({ badge, also = [], subject, text, note, stale }) {
  const verdict = ({ label, tone }) => html`
    <p class="verdict ${tone}"><span class="disc"><${Icon} tone=${tone} /></span>${label}</p>
  `;
  return html`
    <div class="answer ${stale ? "is-stale" : ""}">
      <div class="verdicts">${[badge, ...also].map(verdict)}<${Stale} why=${stale} /></div>
      ${text && html`<p class="reason"><${Reason} subject=${subject} text=${text} /></p>`}
      ${note && html`<p class="hint">${note}</p>`}
      ${stale && html`<p class="why">${stale}</p>`}
    </div>
  `;
}

export const Section = ({ title, hint, id, children }) => html`
  <section id=${id}>
    <header><h2>${title}</h2>${hint && html`<p class="hint">${hint}</p>`}</header>
    ${children}
  </section>
`;

export function Facts({ facts }) {
  const fact = ([name, cell]) => html`<div><dt>${name}</dt><dd><${Cell} ...${cell} /></dd></div>`;
  return html`<dl class="facts">${facts.map(fact)}</dl>`;
}
