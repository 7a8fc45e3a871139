import { expect, test } from 'vitest';
import { Measurement } from '../../../src/cache/eviction/measurement.ts';

test('a few large files among many small ones decide the cut-off', () => {
  const measurement = new Measurement();
  for (let usedAt = 0; usedAt < 100_000; usedAt++) {
    const bytes = usedAt % 25_000 === 20_000 ? 1e9 : 1000;
    measurement.add({ kind: 'file', path: `/${usedAt}`, usedAt, bytes });
  }
  expect([0.1, 0.4, 0.9, 1.1].map((share) => measurement.cutOffFor(share))).toEqual([20_000, 45_000, 95_000, Infinity]);
});
