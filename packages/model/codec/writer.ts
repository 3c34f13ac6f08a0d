import { Buffer } from 'node:buffer';
import { types } from 'node:util';
import { toBase64 } from '../../kit/bytes.js';
import { quote } from '../../kit/checks.js';
import { FORMAT_VERSION, VALUE_DEPTH_MAX, type ValueClass } from './format.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { PAYLOAD_MAX_BYTES } from '../limits.js';

/** A property, an index, or a step that is already spelt out. */
type Step = string | number | { readonly text: string };

const VERSION_PREFIX = String.fromCharCode(FORMAT_VERSION);
const NEEDS_NO_ESCAPE = /^[ !#-[\]-~]*$/;
const IDENTIFIER = /^[A-Za-z_$][\w$]{0,59}$/;
const UTF8_MAX_BYTES_PER_CHAR = 3;
const BIGINT_MAX_BITS = Math.ceil(PAYLOAD_MAX_BYTES * Math.log2(10));
const PATH_MAX_STEPS = 12;
const PASS_DATA = 'Pass plain data instead.';

/** Writes one value, reading each property once and stopping as soon as a limit is passed. */
export class Writer {
  private text = VERSION_PREFIX;
  private readonly path: Step[] = [];
  private readonly ancestors: object[] = [];
  /** Tells our own errors from whatever a getter or a class's `encode` throws. */
  private refusal: TercetError | undefined;

  constructor(
    private readonly classesByPrototype: ReadonlyMap<unknown, ValueClass>,
    private readonly takesDataClasses: boolean,
    private readonly what: string,
    private readonly keyOrder: 'original' | 'sorted',
  ) {}

  /** The whole payload, version included, as text that is still to be turned into UTF-8. */
  payload(value: unknown): string {
    try {
      this.value(value);
    } catch (error) {
      if (this.refusal) throw this.refusal;
      const remedy = "Fix the getter or the class's encode function, or pass plain data instead.";
      this.refuse(`threw ${quote(messageOf(error))} when it was read`, remedy, error);
    }
    const mayBeTooLarge = this.text.length * UTF8_MAX_BYTES_PER_CHAR > PAYLOAD_MAX_BYTES;
    if (mayBeTooLarge && Buffer.byteLength(this.text) > PAYLOAD_MAX_BYTES) this.refuseSize();
    return this.text;
  }

  private value(value: unknown): void {
    switch (typeof value) {
      case 'string':
        return this.string(value);
      case 'number':
        if (Object.is(value, -0)) return this.write('{"$":"number","v":"-0"}');
        return this.write(Number.isFinite(value) ? `${value}` : `{"$":"number","v":"${value}"}`);
      case 'boolean':
        return this.write(value ? 'true' : 'false');
      case 'undefined':
        return this.write('{"$":"undefined"}');
      case 'bigint':
        // Printing a huge one would take minutes.
        if (BigInt.asIntN(BIGINT_MAX_BITS, value) !== value) this.refuseSize();
        return this.write(`{"$":"bigint","v":"${value}"}`);
      case 'object':
        if (value === null) return this.write('null');
        this.enter(value);
        this.object(value);
        this.ancestors.pop();
        return;
      default:
        this.refuse(`is a ${typeof value}`, PASS_DATA);
    }
  }

  private string(value: string): void {
    this.ensureRoom(value.length);
    this.write(NEEDS_NO_ESCAPE.test(value) ? `"${value}"` : JSON.stringify(value));
  }

  private enter(value: object): void {
    if (this.ancestors.includes(value)) this.refuse('refers back to a value that contains it', 'Remove the cycle.');
    if (this.ancestors.push(value) > VALUE_DEPTH_MAX) {
      this.refuseLimit(`${this.where()} is nested more than ${VALUE_DEPTH_MAX} levels deep. Flatten it.`);
    }
  }

  private object(value: object): void {
    const prototype = prototypeOf(value);
    if (prototype === Object.prototype) return this.plainObject(value);
    if (prototype === Array.prototype && Array.isArray(value)) return this.array(value);
    const registered = this.classesByPrototype.get(prototype);
    if (registered) return this.instance(registered, registered.encode(value));
    // Some query-string parsers put an empty object, itself without a prototype, in place of null.
    if (prototype === null || (prototypeOf(prototype) === null && Reflect.ownKeys(prototype).length === 0)) {
      return this.taggedProperties('dictionary', value);
    }

    // By name, since a sandbox such as Jest's has built-in classes of its own. Subclasses do not match.
    const name = classNameOf(prototype);
    if (name === 'Object' && prototypeOf(prototype) === null) return this.plainObject(value);
    if (name === 'Array' && Array.isArray(value)) return this.array(value);
    if (name === 'Date' && types.isDate(value)) return this.date(value);
    if (name === 'Map' && types.isMap(value)) return this.map(value);
    if (name === 'Set' && types.isSet(value)) return this.set(value);
    if (name === 'Buffer' && Buffer.isBuffer(value)) return this.bytes('buffer', value);
    if (name === 'Uint8Array' && types.isUint8Array(value)) return this.bytes('bytes', value);
    this.subclassInstance(value, prototype, name);
  }

  private plainObject(value: object): void {
    if (Object.hasOwn(value, '$')) this.taggedProperties('object', value);
    else this.properties(value);
  }

  private taggedProperties(tag: 'object' | 'dictionary', value: object): void {
    this.write(`{"$":"${tag}","v":`);
    this.properties(value);
    this.write('}');
  }

  private properties(value: object): void {
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (Object.prototype.propertyIsEnumerable.call(value, symbol)) {
        this.refuse(`has the symbol key ${quote(String(symbol))}`, 'Copy the fields that you need into a new object.');
      }
    }
    const keys = Object.keys(value);
    this.ensureRoom(keys.length * '"":0,'.length);
    if (this.keyOrder === 'sorted') keys.sort();
    let separator = '{';
    for (const key of keys) {
      this.write(separator);
      this.string(key);
      this.write(':');
      this.path.push(key);
      this.value((value as Record<string, unknown>)[key]);
      this.path.pop();
      separator = ',';
    }
    this.write(keys.length === 0 ? '{}' : '}');
  }

  private array(items: readonly unknown[]): void {
    const { length } = items;
    this.ensureRoom(length * '0,'.length);
    this.write('[');
    for (let index = 0; index < length; index++) {
      if (index > 0) this.write(',');
      this.path.push(index);
      const item = items[index];
      if (item === undefined && !(index in items)) this.refuse('is a hole in an array', 'Fill it, or leave it out.');
      this.value(item);
      this.path.pop();
    }
    this.write(']');
    this.refuseAddedProperties(items, length);
  }

  private date(date: Date): void {
    this.refuseAddedProperties(date);
    this.write(`{"$":"date","v":${Number.isNaN(date.getTime()) ? 'null' : `"${date.toISOString()}"`}}`);
  }

  private bytes(tag: 'buffer' | 'bytes', bytes: Uint8Array): void {
    this.ensureRoom(bytes.byteLength);
    this.write(`{"$":"${tag}","v":"${toBase64(bytes)}"}`);
  }

  private map(map: ReadonlyMap<unknown, unknown>): void {
    this.refuseAddedProperties(map);
    this.write('{"$":"map","v":[');
    let index = 0;
    for (const [key, value] of map) {
      this.write(index > 0 ? ',[' : '[');
      this.child(`.keys()[${index}]`, key);
      this.write(',');
      this.child(`.values()[${index++}]`, value);
      this.write(']');
    }
    this.write(']}');
  }

  private set(set: ReadonlySet<unknown>): void {
    this.refuseAddedProperties(set);
    this.write('{"$":"set","v":[');
    let index = 0;
    for (const value of set) {
      if (index > 0) this.write(',');
      this.child(`.values()[${index++}]`, value);
    }
    this.write(']}');
  }

  private instance({ name }: ValueClass, encoded: unknown): void {
    this.write(`{"$":"class","name":${JSON.stringify(name)},"v":`);
    this.child('.encode()', encoded);
    this.write('}');
  }

  /** A registered class stands for a subclass only if it gives that subclass back. */
  private subclassInstance(value: object, prototype: object, name: string | undefined): void {
    for (let parent = prototypeOf(prototype); parent; parent = prototypeOf(parent)) {
      const registered = this.classesByPrototype.get(parent);
      if (!registered) continue;
      const encoded = registered.encode(value);
      if (Object.getPrototypeOf(registered.decode(encoded)) === prototype) return this.instance(registered, encoded);
    }
    if (types.isPromise(value)) this.refuse('is a promise', 'Await it first.');
    const isData = isDataClass(prototype);
    if (isData && this.takesDataClasses) return this.plainObject(value);
    const remedy = "Pass a plain object instead, or add the class to Tercet's `classes` option.";
    this.refuse(
      `is an instance of ${name ? quote(name) : 'a class'}, which is not registered`,
      isData ? `${remedy} It has only fields, so the option dataClasses: true lets it pass as one.` : remedy,
    );
  }

  private child(step: string, value: unknown): void {
    this.path.push({ text: step });
    this.value(value);
    this.path.pop();
  }

  private write(text: string): void {
    this.ensureRoom(text.length);
    this.text += text;
  }

  /** A character takes at least one byte. */
  private ensureRoom(chars: number): void {
    if (this.text.length + chars > PAYLOAD_MAX_BYTES) this.refuseSize();
  }

  private refuseAddedProperties(value: object, indexCount = 0): void {
    const added = Object.keys(value)[indexCount];
    if (added === undefined) return;
    this.refuse(`has the added property ${quote(added)}, which would be lost`, 'Pass a copy without it.');
  }

  private refuse(problem: string, remedy: string, cause?: unknown): never {
    const message = `Cannot encode ${this.what}: ${this.where()} ${problem}. ${remedy}`;
    throw (this.refusal = new TercetError('INVALID_ARGUMENT', message, { cause }));
  }

  private refuseSize(): never {
    this.refuseLimit(`it takes more than ${PAYLOAD_MAX_BYTES} bytes. Store the data elsewhere and pass its id.`);
  }

  private refuseLimit(problem: string): never {
    throw (this.refusal = new TercetError('LIMIT_EXCEEDED', `Cannot encode ${this.what}: ${problem}`));
  }

  private where(): string {
    if (this.path.length === 0) return 'the value';
    const steps = this.path.map(formatStep);
    if (steps.length > PATH_MAX_STEPS) steps.splice(PATH_MAX_STEPS / 2, steps.length - PATH_MAX_STEPS, ' ... ');
    return `the value at ${steps.join('')}`;
  }
}

function formatStep(step: Step): string {
  if (typeof step === 'number') return `[${step}]`;
  if (typeof step === 'object') return step.text;
  return IDENTIFIER.test(step) ? `.${step}` : `[${quote(step)}]`;
}

function prototypeOf(value: object): object | null {
  return Object.getPrototypeOf(value) as object | null;
}

/** Neither it nor a class that it extends has a method or an accessor, so a copy of an instance's fields loses nothing. */
function isDataClass(prototype: object): boolean {
  const parent = prototypeOf(prototype);
  if (parent === null) return classNameOf(prototype) === 'Object';
  return Reflect.ownKeys(prototype).every((key) => key === 'constructor') && isDataClass(parent);
}

function classNameOf(prototype: object): string | undefined {
  const constructor: unknown = Object.hasOwn(prototype, 'constructor') && prototype.constructor;
  return typeof constructor === 'function' ? constructor.name : undefined;
}
