import { parse as parseCookies } from 'cookie';

const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Without these, a request would be another site's or another person's, be framed otherwise, or seem to come from the proxy in front. */
const ALWAYS_END_TO_END = /^(?:(?:host|content-length|authorization|cookie|forwarded|x-real-ip)$|x-forwarded-)/;

export function isToken(text: string): boolean {
  return /^[!#$%&'*+.^_`|~\w-]+$/.test(text);
}

/** Whether the text can be sent as a field value without ending the line. */
export function isFieldValue(text: string): boolean {
  return !/[^\t\x20-\x7e\x80-\xff]/.test(text);
}

/** The members of a comma-separated value, in lower case. */
export function listMembers(value: string | undefined): string[] {
  if (value === undefined) return [];
  return value
    .toLowerCase()
    .split(',')
    .map((member) => member.trim())
    .filter((member) => member !== '');
}

/**
 * Header lines in their order and spelling, one character a byte. Immutable, so that a cached reply can be shared.
 * Methods that look a name up take it in lower case.
 */
export class HeaderList {
  static readonly EMPTY = new HeaderList([]);

  constructor(
    /** Name, value, name, value, as Node and undici take them. */
    readonly flat: readonly string[],
    /** The lower-case name of each line. */
    readonly keys: readonly string[] = lowerCaseNames(flat),
  ) {}

  has(key: string): boolean {
    return this.keys.includes(key);
  }

  /** All lines of that name as one value. */
  get(key: string): string | undefined {
    const first = this.keys.indexOf(key);
    if (first < 0) return undefined;
    if (this.keys.indexOf(key, first + 1) < 0) return this.flat[first * 2 + 1];
    return this.all(key).join(key === 'cookie' ? '; ' : ', ');
  }

  all(key: string): string[] {
    return this.flat.filter((_, index) => index % 2 === 1 && this.keys[index >> 1] === key);
  }

  cookie(name: string): string | undefined {
    const line = this.get('cookie');
    return line?.includes(name) ? parseCookies(line, { decode: (value) => value })[name] : undefined;
  }

  lines(): [name: string, value: string][] {
    return this.keys.map((_, index) => [this.flat[index * 2] ?? '', this.flat[index * 2 + 1] ?? '']);
  }

  filter(keep: (key: string, name: string, value: string) => boolean): HeaderList {
    const flat: string[] = [];
    const keys: string[] = [];
    for (let index = 0; index < this.keys.length; index++) {
      const key = this.keys[index] ?? '';
      const name = this.flat[index * 2] ?? '';
      const value = this.flat[index * 2 + 1] ?? '';
      if (!keep(key, name, value)) continue;
      flat.push(name, value);
      keys.push(key);
    }
    return keys.length === this.keys.length ? this : new HeaderList(flat, keys);
  }

  mapValues(change: (value: string, key: string) => string): HeaderList {
    const flat = this.flat.map((part, index) => (index % 2 === 0 ? part : change(part, this.keys[index >> 1] ?? '')));
    return new HeaderList(flat, this.keys);
  }

  without(...unwanted: string[]): HeaderList {
    for (const key of unwanted) if (this.has(key)) return this.filter((each) => !unwanted.includes(each));
    return this;
  }

  add(name: string, value: string): HeaderList {
    return new HeaderList([...this.flat, name, value], [...this.keys, name.toLowerCase()]);
  }

  set(name: string, value: string): HeaderList {
    return this.without(name.toLowerCase()).add(name, value);
  }

  concat(other: HeaderList): HeaderList {
    if (other.keys.length === 0) return this;
    return new HeaderList([...this.flat, ...other.flat], [...this.keys, ...other.keys]);
  }

  /** Without `Connection` and the lines that it names. */
  withoutNominated(): HeaderList {
    const connection = this.get('connection');
    if (connection === undefined || connection === 'keep-alive') return this;
    const named = new Set(listMembers(connection));
    return this.filter((key) => key !== 'connection' && (!named.has(key) || ALWAYS_END_TO_END.test(key)));
  }

  /** Takes these names out of `Connection`, so that their lines are passed on whatever the visitor asked. */
  protect(keys: readonly string[]): HeaderList {
    const connection = this.get('connection');
    if (connection === undefined || connection === 'keep-alive') return this;
    const named = listMembers(connection);
    const others = named.filter((key) => !keys.includes(key) || HOP_BY_HOP.has(key));
    return others.length === named.length ? this : this.set('Connection', others.join(', '));
  }

  /** Without the lines that concern one connection only (RFC 9110, 7.6.1), and those that `keep` turns down. */
  endToEnd(keep: (key: string) => boolean = () => true): HeaderList {
    return this.withoutNominated().filter((key) => !HOP_BY_HOP.has(key) && keep(key));
  }
}

export function isEventStream(headers: HeaderList): boolean {
  return /^text\/event-stream/i.test(headers.get('content-type') ?? '');
}

function lowerCaseNames(flat: readonly string[]): string[] {
  const keys: string[] = [];
  for (let index = 0; index < flat.length; index += 2) keys.push((flat[index] ?? '').toLowerCase());
  return keys;
}
