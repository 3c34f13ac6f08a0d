import { call, hasCode } from './api.js';
import { linkTo, parseLink, type Query } from './links.js';
import { auditPage } from './pages/audit.js';
import { deadLettersPage } from './pages/dead-letters.js';
import { findPage } from './pages/find.js';
import { messagePage } from './pages/message.js';
import { messagesPage } from './pages/messages.js';
import { overviewPage } from './pages/overview.js';
import { schedulesPage } from './pages/schedules.js';
import { servicesPage } from './pages/services.js';
import { signInForm } from './pages/sign-in.js';
import { transactionPage } from './pages/transaction.js';
import { transactionsPage } from './pages/transactions.js';
import { joinTabs, keepToken, session } from './session.js';
import { main, mountShell, showAccount, showPlace } from './shell.js';
import { notices } from './ui/notices.js';
import { empty, link } from './ui/widgets.js';
import { type Page, refreshView, showView } from './ui/view.js';

const PAGES = new Map<string, (query: Query) => Page>([
  ['', overviewPage],
  ['find', findPage],
  ['transactions', transactionsPage],
  ['messages', messagesPage],
  ['messages/show', messagePage],
  ['dead-letters', deadLettersPage],
  ['schedules', schedulesPage],
  ['services', servicesPage],
  ['audit', auditPage],
]);

const NO_SUCH_PAGE: Page = {
  title: 'No such page',
  load: () => Promise.resolve(empty('This link leads nowhere', ['Go to the ', link(linkTo(''), 'overview'), '.'])),
};

/** How soon a tab shows that its token has another role, or is revoked. */
const IDENTITY_CHECK_MS = 5_000;

let visit = new AbortController();

function leavePage(): void {
  visit.abort();
  visit = new AbortController();
  notices.replaceChildren();
  document.querySelector<HTMLDialogElement>('dialog[open]')?.close();
}

function pageAt(path: string, query: Query): Page {
  const transactionId = /^transactions\/(\w+)$/.exec(path)?.[1];
  return transactionId ? transactionPage(transactionId, query) : (PAGES.get(path)?.(query) ?? NO_SUCH_PAGE);
}

function showPage(): void {
  leavePage();
  const { path, query } = parseLink(location.hash);
  const page = pageAt(path, query);
  async function load(signal: AbortSignal): ReturnType<Page['load']> {
    if (!session.identity) {
      const identity = await call('whoAmI', {});
      signal.throwIfAborted();
      session.identity = identity;
      showAccount(identity, () => signOut());
    }
    return page.load(signal);
  }
  document.title = `${page.title} · Tercet`;
  showPlace(path, query);
  showView(main, { ...page, load }, visit.signal, turnedAway);
}

function turnedAway(): void {
  signOut(session.token === undefined ? undefined : 'Your token is no longer accepted. Sign in again.');
}

async function checkIdentity(): Promise<void> {
  const { identity: before, token } = session;
  if (!before?.authenticated || document.hidden) return;
  try {
    const identity = await call('whoAmI', {});
    if (session.token !== token || JSON.stringify(identity) === JSON.stringify(before)) return;
    session.identity = identity;
    showAccount(identity, () => signOut());
    refreshView();
  } catch (error) {
    if (session.token === token && hasCode(error, 'UNAUTHENTICATED')) turnedAway();
  }
}

function goToPage(): void {
  // Someone who is refining a search stays in its form.
  const field = document.activeElement?.closest('.filters') && document.activeElement.id;
  showPage();
  scrollTo(0, 0);
  ((field && document.getElementById(field)) || main.querySelector('h1'))?.focus();
}

function signOut(notice?: string): void {
  leavePage();
  keepToken(undefined);
  showAccount(undefined, signOut);
  document.title = 'Sign in · Tercet';
  main.replaceChildren(signInForm(notice, goToPage));
  main.querySelector('input')?.focus();
}

mountShell();
await joinTabs(() => (session.token === undefined ? signOut() : showPage()));
addEventListener('hashchange', goToPage);
document.addEventListener('visibilitychange', () => void checkIdentity());
setInterval(() => void checkIdentity(), IDENTITY_CHECK_MS);
showPage();
