// What surrounds every page: the skip link, the search box, the navigation and who is signed in.
import type { Identity } from '../admin-api/contract.js';
import { linkTo, navigate, type Query } from './links.js';
import { button, h } from './ui/dom.js';
import { notices } from './ui/notices.js';
import { badges } from './ui/widgets.js';

const SECTIONS = {
  Overview: linkTo(''),
  Transactions: linkTo('transactions'),
  Sagas: linkTo('transactions', { kind: 'saga' }),
  Schedules: linkTo('schedules'),
  Messages: linkTo('messages'),
  'Dead letters': linkTo('dead-letters'),
  Services: linkTo('services'),
  'Audit log': linkTo('audit'),
};

export const main = h('main', { id: 'main', tabindex: -1 });

const searchBox = h('input', {
  type: 'search',
  placeholder: 'Find by order number, key or id',
  'aria-label': 'Find by key or id',
  'aria-keyshortcuts': '/',
  autocomplete: 'off',
  spellcheck: 'false',
});
const searchForm = h('form', { role: 'search' }, searchBox, h('kbd', { 'aria-hidden': 'true' }, '/'));
const account = h('div', { class: 'account' });
const tabs = Object.entries(SECTIONS).map(([label, href]) => h('a', { href }, label));
const navigation = h('nav', { 'aria-label': 'Sections' }, tabs);

export function mountShell(): void {
  const skip = h('a', { class: 'skip', href: '#main' }, 'Skip to content');
  skip.onclick = (event) => {
    // The fragment holds the route, and must not change.
    event.preventDefault();
    main.focus();
  };
  searchForm.onsubmit = (event) => {
    event.preventDefault();
    if (searchBox.value.trim()) navigate(linkTo('find', { q: searchBox.value }));
  };
  document.addEventListener('keydown', (event) => {
    const typing =
      event.target instanceof Element && event.target.closest('input:not([type=checkbox]), select, dialog');
    if (event.key !== '/' || typing || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    searchBox.focus();
    searchBox.select();
  });
  const brand = h('span', { class: 'brand' }, h('img', { src: 'icon.svg', alt: '', width: 24, height: 24 }), 'Tercet');
  const bar = h('div', { class: 'bar' }, brand, searchForm, account);
  document.body.append(skip, h('header', { class: 'top' }, bar, navigation), main, notices);
}

export function showAccount(identity: Identity | undefined, signOut: () => void): void {
  searchForm.hidden = navigation.hidden = !identity;
  account.replaceChildren();
  if (!identity) return;
  if (!identity.authenticated) return account.append(h('span', { class: 'muted' }, 'No sign-in required'));
  account.append(h('span', {}, identity.name), badges(identity.role), button('Sign out', signOut, { class: 'quiet' }));
}

export function showPlace(path: string, { kind, q }: Query): void {
  const [section = ''] = path.split('/');
  const narrowed = linkTo(section, { kind });
  const current = Object.values(SECTIONS).includes(narrowed) ? narrowed : linkTo(section);
  for (const tab of tabs) tab.ariaCurrent = tab.hash === current ? 'page' : null;
  searchBox.value = section === 'find' ? (q ?? '') : '';
}
