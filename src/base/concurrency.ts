/** Works through the items with at most `limit` of them under way. After a failure no further item is begun. */
export async function forEachAtOnce<Item>(
  items: Iterator<Item>,
  limit: number,
  work: (item: Item) => unknown,
): Promise<void> {
  let hasFailed = false;
  const run = async (): Promise<void> => {
    try {
      for (let next = items.next(); !next.done && !hasFailed; next = items.next()) {
        const result = work(next.value);
        if (result instanceof Promise) await result;
      }
    } catch (error) {
      hasFailed = true;
      throw error;
    }
  };
  await Promise.all(Array.from({ length: limit }, run));
}
