/** What a check has found. Its `message` is the whole report, and the other fields are its parts. */
export class CheckFailure extends Error {
  override readonly name = 'CheckFailure';
  /** Later releases may add kinds. */
  readonly kind:
    | 'try-not-undone'
    | 'rerun-has-effect'
    | 'confirm-fails'
    | 'cancel-fails'
    | 'invariant-broken'
    | 'handler-hangs'
    | 'not-repeatable'
    | 'nothing-checked';
  /** The shortest sequence that shows it. */
  readonly steps: readonly string[];

  constructor(kind: CheckFailure['kind'], steps: readonly string[], message: string) {
    super(message);
    this.kind = kind;
    this.steps = steps;
  }
}
