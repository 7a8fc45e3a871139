/**
 * A long-lived map of short-lived values. As entries come and go, V8 keeps replacing a `Map`'s table, and the discarded
 * tables keep their values alive until a full collection. Here they keep only an emptied box.
 */
export class TransientMap<Key, Value> {
  private readonly boxes = new Map<Key, { value: Value | undefined }>();

  get size(): number {
    return this.boxes.size;
  }

  get(key: Key): Value | undefined {
    return this.boxes.get(key)?.value;
  }

  set(key: Key, value: Value): void {
    this.delete(key);
    this.boxes.set(key, { value });
  }

  /** False if there was no such entry. */
  delete(key: Key): boolean {
    const box = this.boxes.get(key);
    if (box) box.value = undefined;
    return box !== undefined && this.boxes.delete(key);
  }

  /** A copy, so entries may be deleted while it is gone through. */
  values(): Value[] {
    return [...this.boxes.values()].flatMap(({ value }) => (value === undefined ? [] : [value]));
  }
}
