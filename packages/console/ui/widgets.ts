import type { Payload } from '../../admin-api/contract.js';
import type { Explanation, Phrase } from '../explain.js';
import { counted, indented, relative, timestamp, words } from '../format.js';
import { linkTo, parseLink } from '../links.js';
import { type Child, h } from './dom.js';

const TONES = new Map<string, Explanation['tone']>([
  ...['confirmed', 'done', 'acknowledged', 'connected', 'reported', 'kept', 'handled'].map(
    (state) => [state, 'good'] as const,
  ),
  ...['trying', 'prepared', 'confirming', 'running', 'sending', 'awaitingSignal', 'sleeping'].map(
    (state) => [state, 'busy'] as const,
  ),
  ...['cancelling', 'compensating', 'waiting', 'paused', 'overdue', 'held', 'failing', 'unsent', 'queued'].map(
    (state) => [state, 'warning'] as const,
  ),
  ...['stuck', 'dead', 'failed', 'absent'].map((state) => [state, 'bad'] as const),
]);

export const toneOf = (state: string): Explanation['tone'] => TONES.get(state) ?? 'plain';

export function badges(...states: (string | false | undefined)[]): HTMLElement {
  const each = states.map((state) => !!state && [h('span', { class: `badge ${toneOf(state)}` }, words(state)), ' ']);
  return h('span', { class: 'badges' }, each);
}

export const code = (text: string): HTMLElement => h('code', {}, text);
export const muted = (...children: Child[]): HTMLElement => h('span', { class: 'muted' }, children);
export const link = (href: string, ...children: Child[]): HTMLElement => h('a', { href }, children);
const phrase = (parts: Phrase): Child => parts.map((part) => (typeof part === 'string' ? part : code(part.name)));

export function ago(atMs: number, nowMs: number): HTMLElement {
  return h('time', { title: timestamp(atMs) }, relative(atMs, nowMs));
}

export function moment(atMs: number, nowMs: number): Child {
  return [h('time', {}, timestamp(atMs)), ' ', h('span', { class: 'muted nowrap' }, `(${relative(atMs, nowMs)})`)];
}

/** `key` is for a card whose title changes. */
export function card(title: string, body: Child, aside?: Child, key = title): HTMLElement {
  return h('section', { class: 'card', 'data-key': key }, h('header', {}, h('h2', {}, title), aside), body);
}

export function empty(title: string, hint: Child): HTMLElement {
  return h('div', { class: 'empty' }, h('p', {}, h('strong', {}, title)), h('p', { class: 'muted' }, hint));
}

/** Leaves out those that have no value. */
export function facts(entries: [label: string, value: Child][]): HTMLElement {
  const given = entries.filter(([, value]) => value !== undefined && value !== false);
  const rows = given.map(([label, value]) => h('div', { 'data-key': label }, h('dt', {}, label), h('dd', {}, value)));
  return h('dl', { class: 'facts' }, rows);
}

export function errorText(text: string | undefined): Child {
  return text !== undefined && text !== '' && h('pre', { class: 'error' }, text);
}

const WITHHELD = { redacted: 'Redacted', encrypted: 'Encrypted by the service', binary: 'Binary' };

export function payload(value: Payload): Child {
  const size = counted(value.bytes, 'byte');
  if (value.form !== 'readable') return muted(`${WITHHELD[value.form]} (${size})`);
  if (value.text === '') return muted('None');
  const { path, query } = parseLink(location.hash);
  const whole = link(linkTo(path, { ...query, whole: 'true' }), 'Read it whole');
  return [
    h('pre', {}, indented(value.text)),
    value.truncated && muted(`This is only the start of its ${size}. `, whole),
  ];
}

export function verdict({ tone, why, error, advice }: Explanation, actions: Child): HTMLElement {
  return h(
    'section',
    { class: `verdict ${tone}`, 'aria-label': 'Summary', 'data-key': 'verdict' },
    h('p', { class: 'why' }, phrase(why)),
    errorText(error),
    advice && h('p', {}, phrase(advice)),
    h('div', { class: 'actions' }, actions),
  );
}

export function table<Row>(
  rows: readonly Row[],
  keyOf: (row: Row) => string,
  columns: Record<string, ((row: Row) => Child) | false>,
): HTMLElement {
  const shown = Object.entries(columns).flatMap(([label, cell]) => (cell ? [{ label, cell }] : []));
  const head = shown.map(({ label }) => h('th', { scope: 'col' }, label));
  const body = rows.map((row) => {
    const cells = shown.map(({ label, cell }) => h('td', { 'data-label': label }, h('div', {}, cell(row))));
    return h('tr', { 'data-key': keyOf(row) }, cells);
  });
  return h('table', {}, h('thead', {}, h('tr', {}, head)), h('tbody', {}, body));
}
