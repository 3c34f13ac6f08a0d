import { hasCode, messageOf } from '../api.js';
import { button, type Child, h } from './dom.js';
import { patchChildren } from './patch.js';
import { empty } from './widgets.js';

/** Quick enough to watch a retry work, and light on the log. */
const REFRESH_MS = 2_000;

export interface Page {
  title: string;
  /** Made once, so that a refresh cannot disturb what is being typed. */
  controls?: Child;
  /** It is loaded again every few seconds. */
  live?: boolean;
  /** `signal` aborts when the operator has left the page. */
  load(signal: AbortSignal): Promise<Child>;
}

let reload: (() => void) | undefined;

export function refreshView(): void {
  reload?.();
}

/** Shows `page` in `main`, and keeps it current until `signal` aborts. */
export function showView(main: HTMLElement, page: Page, signal: AbortSignal, onSignedOut: () => void): void {
  const heading = h('h1', { tabindex: -1 }, page.title);
  const problem = h('div', { role: 'alert' });
  const content = h('div', { class: 'stack', 'aria-busy': 'true' }, h('p', { class: 'loading' }, 'Loading…'));
  let timer: number | undefined;
  let latest = 0;
  let loaded = false;
  let paused = false;

  const toggle = button('Pause updates', () => {
    paused = !paused;
    toggle.textContent = paused ? 'Resume updates' : 'Pause updates';
    if (!paused) void load();
  });
  toggle.className = 'quiet';

  function show(region: HTMLElement, child: Child): void {
    const hadFocus = region.contains(document.activeElement);
    patchChildren(region, h('div', {}, child));
    if (hadFocus && !region.contains(document.activeElement)) heading.focus({ preventScroll: true });
  }

  function showFailure(error: unknown): void {
    if (hasCode(error, 'UNAUTHENTICATED')) return onSignedOut();
    if (hasCode(error, 'NOT_FOUND')) {
      show(problem, undefined);
      return show(content, empty('Not found', messageOf(error)));
    }
    if (!loaded) show(content, undefined);
    const lead = loaded ? 'What is shown may be out of date.' : 'This could not be loaded.';
    const text = h('p', {}, h('strong', {}, lead), ' ', messageOf(error));
    show(problem, h('div', { class: 'banner bad' }, text, button('Try again', refreshView)));
  }

  async function load(): Promise<void> {
    clearTimeout(timer);
    const turn = ++latest;
    const superseded = (): boolean => signal.aborted || turn !== latest;
    try {
      const child = await page.load(signal);
      if (superseded()) return;
      loaded = true;
      show(problem, undefined);
      show(content, child);
    } catch (error) {
      if (superseded()) return;
      showFailure(error);
    }
    content.removeAttribute('aria-busy');
    if (page.live) timer = window.setTimeout(tick, REFRESH_MS);
  }

  function tick(): void {
    if (!signal.aborted && !paused && !document.hidden) void load();
  }

  if (page.live) document.addEventListener('visibilitychange', tick, { signal });
  reload = () => void (signal.aborted || load());
  const head = h('div', { class: 'page-head' }, heading, page.live && toggle);
  main.replaceChildren(h('div', { class: 'stack' }, head, page.controls, problem, content));
  void load();
}
