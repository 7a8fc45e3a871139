import { expect, test } from 'vitest';
import { CacheClock } from '../../../src/cache/cache-clock.ts';
import { slotFor } from '../../../src/cache/layout/slot.ts';
import { Store } from '../../../src/cache/store/store.ts';
import { HeaderList } from '../../../src/http/headers.ts';
import { discard } from '../../../src/http/message.ts';
import { canonicalize } from '../../../src/http/url.ts';
import { FakeClock } from '../../support/clock.ts';
import { writeFiles } from '../../support/files.ts';
import { anyText, loadText } from '../../support/scene.ts';

function storeOf(memoryBytes: number) {
  const { cache } = loadText(anyText()).configuration.dispatchers[0].farms[0];
  const store = new Store(new CacheClock(new FakeClock()), memoryBytes);
  const written = new Set();
  /** Where the last of so many hits came from: `bytes` is memory. */
  const hit = (name: string, size: number, times = 1) => {
    if (!written.has(name)) writeFiles(cache.docroot, { [name]: 'x'.repeat(size) });
    written.add(name);
    let body;
    for (let count = 0; count < times; count++) {
      body = store.open(store.lookUp(slotFor(cache, canonicalize(`/${name}`)), HeaderList.EMPTY).entry, true);
      discard(body);
    }
    return body;
  };
  return { store, hit };
}

test('the memory tier keeps within its bytes, and leaves large bodies on disk', () => {
  const { store, hit } = storeOf(1_000_000);
  const bodies = Array.from({ length: 50 }, (_, index) => hit(`${index}.css`, 50_000, 12));
  expect(bodies[0].bytes).toHaveLength(50_000);
  expect(store.memoryBytes).toBeGreaterThan(900_000);
  bodies[0].version.keep({ name: 'gzip' }, 'derived', 400_000);
  expect(store.memoryBytes).toBeLessThanOrEqual(1_000_000);
  expect(hit('large.css', 500_000, 50).kind).toBe('file');
});

test('a crawler pushes no popular page out, and a page that becomes popular gets in', () => {
  const { hit } = storeOf(1_000_000);
  for (let index = 0; index < 15; index++) hit(`${index}.css`, 50_000, 12);
  for (let index = 0; index < 100; index++) expect(hit(`crawled${index}.css`, 50_000).kind).toBe('file');
  for (let index = 0; index < 15; index++) expect(hit(`${index}.css`, 50_000).kind).toBe('bytes');
  for (let index = 0; index < 10; index++) expect(hit(`news${index}.css`, 50_000, 60).kind).toBe('bytes');
});

test('while all bodies fit, a page is in memory from its second request on, however long ago the first was', () => {
  const { hit } = storeOf(1_000_000);
  expect(hit('rare.css', 1000).kind).toBe('file');
  hit('popular.css', 1000, 250_000);
  expect(hit('rare.css', 1000).kind).toBe('bytes');
});

test('the index is bounded too', () => {
  const { store, hit } = storeOf(100_000);
  for (let index = 0; index < 500; index++) hit(`${index}.css`, 10);
  expect(store.memoryBytes).toBeLessThanOrEqual(100_000);
});
