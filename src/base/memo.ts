import { detach } from './strings.ts';

/** The memory that an entry takes besides its key, counted in characters. */
const ENTRY_WEIGHT = 128;

/**
 * A bounded map from strings, which may forget any entry. It keeps two generations and drops the older one whole,
 * so a hit is one `Map.get`, without the bookkeeping of an LRU list.
 */
export class Memo<Value> {
  private young = new Map<string, Value>();
  private old = new Map<string, Value>();
  private weight = 0;

  /** `capacity` counts entries with short keys; long keys count for more. */
  constructor(private readonly capacity: number) {}

  get(key: string): Value | undefined {
    const value = this.young.get(key);
    if (value !== undefined) return value;
    const older = this.old.get(key);
    return older === undefined ? undefined : this.set(detach(key), older);
  }

  set(key: string, value: Value): Value {
    this.weight += 1 + key.length / ENTRY_WEIGHT;
    if (this.weight > this.capacity) {
      this.old = this.young;
      this.young = new Map();
      this.weight = 0;
    }
    this.young.set(key, value);
    return value;
  }

  clear(): void {
    this.young.clear();
    this.old.clear();
    this.weight = 0;
  }
}

export function memoize<Value>(capacity: number, compute: (key: string) => Value): (key: string) => Value {
  const memo = new Memo<Value>(capacity);
  return (key) => {
    const known = memo.get(key);
    if (known !== undefined) return known;
    const own = detach(key);
    return memo.set(own, compute(own));
  };
}

/** Memoizes a pure function of a whole number, in a table of `size` places. `size` must be a power of two. */
export function memoizeNumber<Value>(size: number, compute: (key: number) => Value): (key: number) => Value {
  const keys = new Float64Array(size).fill(Number.NaN);
  const values: (Value | undefined)[] = Array(size).fill(undefined);
  return (key) => {
    const place = key & (size - 1);
    const known = values[place];
    if (keys[place] === key && known !== undefined) return known;
    const value = compute(key);
    keys[place] = key;
    values[place] = value;
    return value;
  };
}

/** Memoizes a pure function of an object, for as long as that object lives. */
export function memoizePerObject<Key extends object, Value>(make: (key: Key) => Value): (key: Key) => Value {
  const made = new WeakMap<Key, Value>();
  return (key) => {
    const known = made.get(key);
    if (known !== undefined) return known;
    const value = make(key);
    made.set(key, value);
    return value;
  };
}

/** The table's value for the key, which is made and added if there is none. */
export function remember<Value>(table: Map<string, Value>, key: string, ask: () => Value): Value {
  const value = table.get(key) ?? ask();
  table.set(key, value);
  return value;
}
