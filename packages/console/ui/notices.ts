import { button, h } from './dom.js';

/** Time to read two sentences. A failure stays until it is dismissed. */
const NOTICE_MS = 12_000;

export const notices = h('div', { class: 'notices', role: 'status' });

export function notify(text: string, tone: 'good' | 'plain' | 'bad'): void {
  const dismiss = (): void => notice.remove();
  const notice = h(
    'div',
    { class: `banner ${tone}` },
    h('p', {}, text),
    button('Dismiss', dismiss, { class: 'quiet' }),
  );
  notices.replaceChildren(notice);
  if (tone !== 'bad') setTimeout(dismiss, NOTICE_MS);
}
