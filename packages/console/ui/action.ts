// Every operator action goes through one dialog: it says what will happen, takes a reason, and reports the outcome.
import type { ActionResult } from '../../admin-api/contract.js';
import { messageOf } from '../api.js';
import { mayOperate } from '../session.js';
import { button, type Child, h } from './dom.js';
import { notify } from './notices.js';
import { refreshView } from './view.js';

export interface Progress {
  report(text: string): void;
  /** Aborts when the operator asks to stop. */
  signal: AbortSignal;
}

export interface OperatorAction<Result extends ActionResult = ActionResult> {
  label: string;
  /** On the dialog's button, if not the label. */
  submit?: string;
  /** What it acts on, by the name that people know it by. */
  subject: string;
  consequence: Child;
  /** A `danger` is final, and needs a reason. */
  style?: 'primary' | 'danger';
  /** One more thing to type. */
  field?: string;
  /** Says how many it would act on. It cannot be submitted before that is shown. */
  count?: () => Promise<string>;
  run(reason: string | undefined, progress: Progress, typed: string | undefined): Promise<Result>;
  /** A dialog to go on with, in place of a notice. */
  next?(result: Result): OperatorAction | undefined;
}

/** Nothing, for a role that may not act. */
export function actionButton<Result extends ActionResult>(
  action: OperatorAction<Result>,
  text: Child = action.label,
): Child {
  const { label, subject, style } = action;
  const attributes = { class: style, 'data-key': `${label} ${subject}`, 'aria-label': `${label}: ${subject}` };
  return mayOperate() && button(text, () => openDialog(action), attributes);
}

function openDialog<Result extends ActionResult>(action: OperatorAction<Result>): void {
  let running: AbortController | undefined;
  let isCounted = !action.count;
  const needsReason = action.style === 'danger';
  const field = h('input', { autocomplete: 'off', spellcheck: 'false', autofocus: true });
  const reason = h('input', { required: needsReason, pattern: '.*\\S.*', autocomplete: 'off', autofocus: true });
  const count = h('p', { role: 'status' }, 'Counting…');
  const problem = h('div', { role: 'alert' });
  const progress = h('div', { role: 'status', class: 'progress' });
  const submit = h(
    'button',
    { class: action.style === 'danger' ? 'danger solid' : 'primary' },
    action.submit ?? action.label,
  );
  const back = button('Go back', () => (running ? running.abort() : dialog.close()));
  const form = h(
    'form',
    { class: 'stack' },
    h('h2', { id: 'dialog-title' }, action.label),
    h('div', { id: 'dialog-text' }, h('p', {}, h('code', {}, action.subject)), h('p', {}, action.consequence)),
    action.count && count,
    action.field !== undefined && h('label', {}, h('span', {}, action.field), field),
    h('label', {}, h('span', {}, `Reason, for the audit log (${needsReason ? 'required' : 'optional'})`), reason),
    progress,
    problem,
    h('div', { class: 'actions end' }, back, submit),
  );
  const dialog = h('dialog', { 'aria-labelledby': 'dialog-title', 'aria-describedby': 'dialog-text' }, form);

  const place = location.hash;
  function tell(message: string, tone: Parameters<typeof notify>[1]): void {
    if (location.hash === place) notify(`${action.subject}: ${message}`, tone);
  }

  function report(text: string): void {
    back.textContent = 'Stop';
    progress.replaceChildren(h('progress', { 'aria-label': 'Progress' }), h('p', {}, text));
  }

  async function run(): Promise<void> {
    running = new AbortController();
    // Not `disabled`, which would drop the focus.
    submit.ariaDisabled = 'true';
    problem.replaceChildren();
    try {
      const [why, typed] = [reason, field].map(({ value }) => value.trim() || undefined);
      const result = await action.run(why, { report, signal: running.signal }, typed);
      const next = dialog.open && action.next?.(result);
      dialog.close();
      // What stops the way to a next dialog must not be missed.
      const tone = action.next ? 'bad' : result.changed ? 'good' : 'plain';
      if (next) openDialog(next);
      else tell(result.message, tone);
    } catch (error) {
      if (dialog.open) problem.replaceChildren(h('p', { class: 'banner bad' }, messageOf(error)));
      else tell(messageOf(error), 'bad');
    }
    running = undefined;
    submit.ariaDisabled = null;
    back.textContent = 'Go back';
    progress.replaceChildren();
    refreshView();
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    if (!running && isCounted) void run();
  };
  dialog.onclose = () => {
    running?.abort();
    dialog.remove();
    // A refresh may have taken away the button that opened it.
    if (document.activeElement === document.body) document.querySelector('h1')?.focus({ preventScroll: true });
  };
  document.body.append(dialog);
  dialog.showModal();
  submit.ariaDisabled = isCounted ? null : 'true';
  action.count?.().then(
    (text) => {
      count.replaceChildren(h('strong', {}, text));
      [isCounted, submit.ariaDisabled] = [true, null];
    },
    (error: unknown) => count.replaceChildren(h('span', {}, `They could not be counted. ${messageOf(error)}`)),
  );
}
