// `--render-limit`: requests wait here until a render has room for them.

import type { Clock } from '../../base/clock.ts';
import type { FromPermitPool, ToPermitPool } from './permit-messages.ts';
import { type QueueContext, type QueueRefusal, type RenderLimits, RenderQueue } from './render-queue.ts';

/** One worker's queues, one for each server address. Farms and proxy rules that name the same server share one. */
export class Admission implements QueueContext {
  inFlight = 0;
  readonly queues = new Map<string, RenderQueue>();

  constructor(
    readonly limits: RenderLimits,
    readonly clock: Clock,
    readonly send: (message: ToPermitPool) => void,
    readonly onRefusal: (address: string, reason: QueueRefusal) => void,
  ) {}

  queueFor(address: string): RenderQueue {
    const queue = this.queues.get(address) ?? new RenderQueue(address, this);
    this.queues.set(address, queue);
    return queue;
  }

  receive(message: FromPermitPool): void {
    this.queueFor(message.address).receive(message);
  }

  cancelUnwanted(): void {
    for (const queue of this.queues.values()) queue.cancelUnwanted();
  }

  onRoom(): void {
    // The least busy first, or a render that hangs would win every free place with its long queue.
    for (const queue of [...this.queues.values()].sort((a, b) => a.length - b.length)) queue.advance();
  }
}
