// Finishes a download after the worker that was fetching it has died.

import { Cancellation } from '../../base/cancellation.ts';
import { bodyStream, discard } from '../../http/message.ts';
import type { CacheClock } from '../cache-clock.ts';
import type { Slot } from '../layout/slot.ts';
import type { Spool } from './spool.ts';
import { judgeResponse } from './storable.ts';
import type { Waiter } from './waiter.ts';

/**
 * For a body that was being read from another worker, which has died. Asks the render again,
 * and if the answer starts with the very bytes that visitors have had, passes the rest on from memory. Returns the
 * whole size; throws if the answer is another.
 */
export async function resumeDownload(
  spool: Spool,
  waiter: Waiter,
  { config }: Slot,
  cacheClock: CacheClock,
): Promise<number> {
  const { reply } = await waiter.fetch({ isWanted: () => spool.hasReaders, abort: new Cancellation() });
  try {
    if (typeof judgeResponse(config, reply, cacheClock.now(), cacheClock) !== 'object')
      throw new Error('the render did not send it again');
    const known = spool.continueInMemory();
    let position = 0;
    for await (const chunk of bodyStream(reply.body)) {
      const repeated = chunk.subarray(0, Math.max(0, known - position));
      if (!(await spool.holds(repeated, position))) throw new Error('it changed while it was being sent');
      position += chunk.length;
      if (repeated.length < chunk.length) await spool.append(chunk.subarray(repeated.length), false);
      if (!spool.hasReaders) throw new Error('its visitors have left');
    }
    if (position < known) throw new Error('it changed while it was being sent');
    return position;
  } finally {
    discard(reply.body);
  }
}
