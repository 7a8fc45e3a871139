// Holds what the directives of a server, virtual host or section say, like httpd's per-directory configuration.

/**
 * The key of one configurable value, with its default and the way in which an inner scope's value merges with an outer
 * one's.
 */
export interface Setting<T> {
  readonly index: number;
  readonly initial: T;
  merge(outer: T, inner: T): T;
}

/** Every setting that the modules declare. It is complete once they are imported, and never changes after that. */
const settings: Setting<unknown>[] = [];

/** By default the inner value replaces the outer one. */
export function setting<T>(initial: T, merge: (outer: T, inner: T) => T = (_, inner) => inner): Setting<T> {
  const made = { index: settings.length, initial, merge };
  settings.push(made);
  return made;
}

export function listSetting<T>(first: 'outer' | 'inner' = 'outer'): Setting<readonly T[]> {
  return setting<readonly T[]>([], (outer, inner) => (first === 'outer' ? [...outer, ...inner] : [...inner, ...outer]));
}

export function tableSetting<Key, Value>(): Setting<ReadonlyMap<Key, Value>> {
  return setting<ReadonlyMap<Key, Value>>(new Map(), (outer, inner) => new Map([...outer, ...inner]));
}

/** Visitors choose which sections apply together, so only so many combinations are kept. */
const MAX_KEPT_MERGES = 4096;

/** The settings of one section, or of several merged. It does not change once the configuration is compiled. */
export class Scope {
  private readonly merges = new Map<Scope, Scope>();

  constructor(
    private readonly values: unknown[] = [],
    private readonly budget = { left: MAX_KEPT_MERGES },
  ) {}

  get<T>({ index, initial }: Setting<T>): T {
    // Only `set` and `merge` write to `values`, each with the type of the setting at that index.
    return (this.values[index] as T | undefined) ?? initial;
  }

  set<T>({ index }: Setting<T>, value: T): void {
    this.values[index] = value;
  }

  /** Returns this scope's own value, which is made on first use. The caller may add to it in place. */
  own<T>(key: Setting<T>, make: () => T): T {
    if (this.values[key.index] === undefined) this.set(key, make());
    return this.get(key);
  }

  append<T>(key: Setting<readonly T[]>, item: T): void {
    const list = this.own(key, () => []);
    // In place, or thousands of redirects would take quadratic time. The list is this scope's own.
    (list as T[]).push(item);
  }

  put<Key, Value>(key: Setting<ReadonlyMap<Key, Value>>, name: Key, value: Value): void {
    this.set(key, new Map(this.get(key)).set(name, value));
  }

  /** Merges `inner` into this scope in place, leaving one setting out. */
  absorb(inner: Scope, except: Setting<unknown>): void {
    for (const { index } of settings) if (index !== except.index) this.values[index] = this.joined(index, inner);
  }

  private joined(index: number, inner: Scope): unknown {
    const [ours, theirs] = [this.values[index], inner.values[index]];
    return ours === undefined || theirs === undefined ? (theirs ?? ours) : settings[index]?.merge(ours, theirs);
  }

  /** This scope with `inner` laid over it. */
  with(inner: Scope): Scope {
    const known = this.merges.get(inner);
    if (known) return known;
    const values = settings.map(({ index }) => this.joined(index, inner));
    const merged = new Scope(values, this.budget);
    if (this.budget.left-- > 0) this.merges.set(inner, merged);
    return merged;
  }
}
