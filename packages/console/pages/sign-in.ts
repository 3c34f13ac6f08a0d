import { call, hasCode, messageOf } from '../api.js';
import { keepToken } from '../session.js';
import { h } from '../ui/dom.js';

export function signInForm(notice: string | undefined, onSignedIn: () => void): HTMLElement {
  // With no name, the token cannot end up in a URL even if the browser submits the form itself.
  const input = h('input', { id: 'token', type: 'password', required: true, autocomplete: 'off' });
  const problem = h('div', { role: 'alert' }, notice !== undefined && h('p', { class: 'banner warning' }, notice));
  const form = h(
    'form',
    { class: 'card stack sign-in' },
    h('h1', {}, 'Sign in'),
    h(
      'p',
      { class: 'muted' },
      'Use an operator or read-only token. Your tabs share it, until you sign out or close the last of them.',
    ),
    h('label', {}, h('span', {}, 'Token'), input),
    problem,
    h('button', { class: 'primary' }, 'Sign in'),
  );

  async function signIn(token: string): Promise<void> {
    try {
      if (!/^[!-~]+$/.test(token)) throw new Error('A token has only ASCII letters, digits and signs. Copy it again.');
      await call('whoAmI', {}, token);
      keepToken(token);
      onSignedIn();
    } catch (error) {
      const text = hasCode(error, 'UNAUTHENTICATED') ? 'That token was not accepted.' : messageOf(error);
      problem.replaceChildren(h('p', { class: 'banner bad' }, text));
      input.select();
    }
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    void signIn(input.value.trim());
  };
  return form;
}
