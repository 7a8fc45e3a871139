import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { EntryIndex } from '../../../src/cache/store/entry-index.ts';
import { MemoryTier } from '../../../src/cache/store/memory-tier.ts';

test('replaced entries are freed, though neither the index nor the memory tier ever fills', async () => {
  const tier = new MemoryTier(() => 1e9);
  const index = new EntryIndex(1e9, tier);
  const stored = Array.from({ length: 20_000 }, (_, count) => {
    const entry = { docroot: '/d', key: `/${count % 100}.html`, tags: '', size: 1 };
    index.add(entry, 0);
    tier.keepBody(entry, Buffer.alloc(1));
    return new WeakRef(entry);
  });
  // A WeakRef holds its target until the end of the task that made it.
  await setImmediate();
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  expect(stored.filter((each) => each.deref()).length).toBeLessThan(1000);
});

test('promoting keeps an entry and its bytes, and does not bring back one that was replaced or removed', () => {
  const index = new EntryIndex(1e9, new MemoryTier(() => 1e9));
  const [replaced, current, removed] = ['/a.html', '/a.html', '/b.html'].map((key) => {
    const entry = { docroot: '/d', key, tags: '', size: 1 };
    index.add(entry, 0);
    return entry;
  });
  index.remove(removed);
  const { bytes } = index;
  for (const entry of [current, replaced, removed]) index.promote(entry);
  expect(index.get('/d', '/a.html')).toBe(current);
  expect(index.get('/d', '/b.html')).toBeUndefined();
  expect(index.bytes).toBe(bytes);
});
