const STEP_EVERY_REMOVALS = 64;

/** Goes round and round a collection that may change meanwhile, as the hand of a CLOCK cache does. */
export class Rotation<Item> {
  private hand: Iterator<Item>;
  private removals = 0;

  constructor(private readonly collection: { values(): Iterator<Item> }) {
    this.hand = collection.values();
  }

  /**
   * Call it after each removal from the collection. V8 keeps every earlier table of a Map or Set alive, with its items,
   * until each iterator over it has moved on. So the hand must move now and then, even while nothing is evicted.
   */
  noteRemoval(): void {
    if (++this.removals % STEP_EVERY_REMOVALS === 0) this.next();
  }

  /** Undefined if the collection is empty. */
  next(): Item | undefined {
    const result = this.hand.next();
    if (!result.done) return result.value;
    this.hand = this.collection.values();
    return this.hand.next().value;
  }
}
