// What the searchable lists share: a form of filters, and paging. Both live in the link.
import { ApiError } from '../api.js';
import { words } from '../format.js';
import { linkTo, navigate, type Query } from '../links.js';
import { type Child, h } from './dom.js';
import { empty, link } from './widgets.js';

export interface Filter {
  name: string;
  label: string;
  type?: 'datetime-local' | 'checkbox';
  choices?: readonly string[];
}

export const PERIOD: Filter[] = [
  { name: 'from', label: 'From (UTC)', type: 'datetime-local' },
  { name: 'to', label: 'Before (UTC)', type: 'datetime-local' },
];

export function periodAndPage({ from, to, cursor }: Query): { fromMs?: number; toMs?: number; cursor?: string } {
  return { fromMs: parseTime(from), toMs: parseTime(to), cursor };
}

function parseTime(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const atMs = Date.parse(`${text}Z`);
  if (Number.isNaN(atMs)) throw new ApiError('INVALID_ARGUMENT', `"${text}" is not a time. Choose one in the form.`);
  return atMs;
}

export function filterForm(path: string, query: Query, filters: Filter[]): HTMLElement {
  const fields = filters.map((filter) =>
    h('label', { class: filter.type }, h('span', {}, filter.label), control(filter, query[filter.name])),
  );
  const clear = (query.cause !== undefined || filters.some(({ name }) => query[name])) && link(linkTo(path), 'Clear');
  const submit = h('div', { class: 'actions' }, h('button', { id: 'filter-submit' }, 'Search'), clear);
  const form = h('form', { class: 'filters', 'aria-label': 'Filters' }, fields, submit);
  form.onsubmit = (event) => {
    event.preventDefault();
    const typed = [...new FormData(form)].map(([name, value]) => [name, (value as string).trim()]);
    navigate(linkTo(path, { cause: query.cause, ...(Object.fromEntries(typed) as Query) }));
  };
  return form;
}

function control({ name, type, choices }: Filter, value = ''): HTMLElement {
  const id = `filter-${name}`;
  if (type === 'checkbox') return h('input', { id, name, type, value: 'true', checked: value === 'true' });
  if (!choices)
    return Object.assign(h('input', { id, name, type, autocomplete: 'off', spellcheck: 'false' }), { value });
  const options = choices.map((choice) => h('option', { value: choice, selected: choice === value }, words(choice)));
  return h('select', { id, name }, h('option', { value: '' }, 'any'), options);
}

export function pager(path: string, query: Query, nextCursor: string | undefined): Child {
  if (query.cursor === undefined && nextCursor === undefined) return undefined;
  return h(
    'nav',
    { class: 'pager', 'aria-label': 'Pages' },
    query.cursor !== undefined && link(linkTo(path, { ...query, cursor: undefined }), 'Newest'),
    nextCursor !== undefined && link(linkTo(path, { ...query, cursor: nextCursor }), 'Older'),
  );
}

/** `whenNone` says what would put something in the list. */
export function noResults(things: string, query: Query, nextCursor: string | undefined, whenNone: string): Child {
  if (nextCursor !== undefined) return empty(`No ${things} on this page`, 'There may be older ones.');
  if (query.cursor !== undefined) return empty(`No older ${things}`, 'This is the end of the list.');
  if (Object.keys(query).length === 0) return empty(`No ${things} yet`, whenNone);
  return empty(`No ${things} match`, 'Names and keys must match in full. Try fewer filters.');
}
