import type { ActionOptions } from './action-types.js';

/*
 * The compiler infers what a decorator is applied to from the place where it stands. So the options are checked where
 * they are written, and `key` needs no annotations. A `Mistake` is there to be read in the compiler's message.
 */
type Mistake<Message extends string> = { readonly mistake: Message };

type Class<Instance = unknown> = { readonly prototype: Instance } & (abstract new (...args: never) => unknown);

/** The type of the instances. `This` is known only to standard method decorators. */
type HostOf<Target, This> = Target extends Class<infer Instance> ? Instance : unknown extends This ? Target : This;

type TryOf<Target, Method, Try> = Target extends Class<infer Instance> ? Instance[Try & keyof Instance] : Method;

type ArgsOf<Method> = [Method] extends [never]
  ? never
  : [Method] extends [(...args: infer Args) => unknown]
    ? Args
    : never;

type MethodName<Host> = {
  [Name in keyof Host & string]: Host[Name] extends (...args: never) => unknown ? Name : never;
}[keyof Host & string];

type HandlerCheck<Host, Args extends unknown[], Name extends string> = [Name] extends [never]
  ? unknown
  : Name extends MethodName<Host>
    ? Host[Name] extends (...args: Args) => unknown
      ? unknown
      : Mistake<`${Name} must accept the arguments of the try`>
    : Mistake<`the class has no public method named ${Name}`>;

type TryNameCheck<Target, Name extends string> =
  Target extends Class<infer Instance>
    ? [Name] extends [never]
      ? Mistake<'on a class, try must name a method'>
      : HandlerCheck<Instance, never, Name>
    : [Name] extends [never]
      ? unknown
      : Mistake<'on a method, leave out try: the method is the try'>;

type PromiseCheck<Method> = [Method] extends [(...args: never) => PromiseLike<unknown>]
  ? unknown
  : Mistake<'the try must be a method that returns a promise'>;

type StaticCheck<Host> = Host extends Class ? Mistake<'the try cannot be static'> : unknown;

type Checks<Target, Host, Method, Try extends string, Confirm extends string, Cancel extends string> =
  // Called as a plain function, the decorator is not told its target, and `register` makes the checks.
  unknown extends Target
    ? unknown
    : StaticCheck<Host> &
        TryNameCheck<Target, Try> &
        PromiseCheck<Method> &
        HandlerCheck<Host, ArgsOf<Method>, Confirm> &
        HandlerCheck<Host, ArgsOf<Method>, Cancel>;

interface Names<Try, Confirm, Cancel> {
  /** On a class: the method that checks and reserves. */
  try?: Try;
  /** The method that makes the reservation final. It gets the try's arguments. */
  confirm?: Confirm;
  /** The method that gives the reservation back. It gets the try's arguments. */
  cancel: Cancel;
  /** The stored name of the action, unique within the service. By default, the try method's. */
  name?: string;
}

export type TccOptions<Target, This, Method, Try extends string, Confirm extends string, Cancel extends string> = Names<
  Try,
  Confirm,
  Cancel
> &
  NoInfer<ActionOptions<ArgsOf<TryOf<Target, Method, Try>>>>;

/** The decorator if the options fit its target, and otherwise what is wrong with them. */
export type TccDecorator<Target, This, Method, Try extends string, Confirm extends string, Cancel extends string> = (
  target: Target & NoInfer<Checks<Target, HostOf<Target, This>, TryOf<Target, Method, Try>, Try, Confirm, Cancel>>,
  context?: string | { kind: 'class' } | { kind: 'method'; private: false; access: { get(object: This): Method } },
  descriptor?: { value?: Method },
) => void;
