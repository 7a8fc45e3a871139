/** Returns a function that tells how many of the items have the same key as a given one. */
export function countBy<Item>(items: readonly Item[], keyOf: (item: Item) => string): (item: Item) => number {
  const counts = new Map<string, number>();
  for (const key of items.map(keyOf)) counts.set(key, (counts.get(key) ?? 0) + 1);
  return (item) => counts.get(keyOf(item)) ?? 0;
}
