import { expect, test, vi } from 'vitest';
import { ResponseReader } from '../../src/render/response-reader.ts';
import { FakeClock } from '../support/clock.ts';

test('a render that sends faster than the event loop turns is paused, and no byte is lost', async () => {
  const attempt = { method: 'GET', endpoint: { receiveTimeoutMs: 0 }, sockets: {}, clock: new FakeClock() };
  const resolve = vi.fn();
  const reader = new ResponseReader(attempt, resolve, () => {});
  reader.onHeaders(200, [], () => {});
  const pieces = ['a', 'b', 'c', 'd'].map((letter) => Buffer.alloc(64 * 1024, letter));
  expect(pieces.map((piece) => reader.onData(piece)).at(-1)).toBe(false);
  reader.onComplete();
  const [{ body }] = resolve.mock.lastCall;
  expect(Buffer.concat(await body.stream.toArray()).equals(Buffer.concat(pieces))).toBe(true);
});
