// One header line. Text holds one byte a character.
import { intern } from '../base/strings.ts';

/** The source of a regex for a method or a field's name. */
export const TOKEN = "[!#$%&'*+.^_`|~\\w-]+";
const WHOLE_TOKEN = new RegExp(`^${TOKEN}$`);

export function isToken(text: string): boolean {
  return WHOLE_TOKEN.test(text);
}

/** Whether the text can be sent as a field value without ending the line. */
export function isFieldValue(text: string): boolean {
  return !/[^\t\x20-\x7e\x80-\xff]/.test(text);
}

export class Field {
  constructor(
    readonly name: string,
    readonly value: string,
    /** The name in lower case. */
    readonly key: string = name.toLowerCase(),
    /** As it is sent, with its line end. Only a field that is known to be valid has it. */
    readonly line: string | undefined = undefined,
  ) {}

  get isValid(): boolean {
    return this.line !== undefined || isFieldValue(this.value);
  }
}

/** Formats a field's line in advance, for a field that is sent many times. */
export function preparedField(name: string, value: string): Field {
  // Unlike `+`, `join` gives one flat string, which is quicker to copy.
  const line = isFieldValue(value) ? [name, ': ', value, '\r\n'].join('') : undefined;
  return new Field(name, value, intern(name.toLowerCase()), line);
}

/** Makes fields of one name, from values of our own that need no check. */
export function fieldMaker(name: string): (value: string) => Field {
  const [key, start] = [intern(name.toLowerCase()), `${name}: `];
  return (value) => new Field(name, value, key, `${start}${value}\r\n`);
}

/**
 * One of 30 bits, chosen by a name in lower case. With the bits of all its names together, a list can tell that it
 * lacks a name without a search, and most searches are for a name that is not there.
 */
export function nameBit(key: string): number {
  return 1 << ((key.length * 7 + key.charCodeAt(0)) % 30);
}

export const ALL_NAME_BITS = 2 ** 30 - 1;

export function nameBitsOf(fields: readonly Field[]): number {
  let bits = 0;
  for (const { key } of fields) bits |= nameBit(key);
  return bits;
}

export function indexOfField(fields: readonly Field[], key: string, from = 0): number {
  for (let index = from; index < fields.length; index++) if (fields[index]?.key === key) return index;
  return -1;
}

/** All lines of that name as one value. */
export function fieldValue(fields: readonly Field[], key: string): string | undefined {
  let value: string | undefined;
  for (let index = 0; index < fields.length; index++) {
    const field = fields[index];
    if (field?.key !== key) continue;
    value = value === undefined ? field.value : `${value}${key === 'cookie' ? '; ' : ', '}${field.value}`;
  }
  return value;
}

/** Removes all lines of that name, in place. */
export function removeFields(fields: Field[], key: string): void {
  let kept = indexOfField(fields, key);
  if (kept < 0) return;
  for (let index = kept + 1; index < fields.length; index++) {
    const field = fields[index];
    if (field && field.key !== key) fields[kept++] = field;
  }
  while (fields.length > kept) fields.pop();
}

/** Puts a line in the place of all that have its name. */
export function setField(fields: Field[], field: Field): void {
  removeFields(fields, field.key);
  fields.push(field);
}

/** Gives a header's name in lower case its usual spelling, such as `Set-Cookie`. */
export function capitalized(key: string): string {
  return key.replace(/\b[a-z]/g, (first) => first.toUpperCase());
}
