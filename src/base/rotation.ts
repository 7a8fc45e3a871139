/** Goes round and round a collection that may change meanwhile, as the hand of a CLOCK cache does. */
export class Rotation<Item> {
  private hand: Iterator<Item>;

  constructor(private readonly collection: { values(): Iterator<Item> }) {
    this.hand = collection.values();
  }

  /** Undefined if the collection is empty. */
  next(): Item | undefined {
    const result = this.hand.next();
    if (!result.done) return result.value;
    this.hand = this.collection.values();
    return this.hand.next().value;
  }
}
