import type { FromPermitPool, ToPermitPool } from './permit-messages.ts';

export interface PermitHolder {
  sendPermits(message: FromPermitPool): void;
}

interface RenderPermits {
  free: number;
  readonly held: Map<PermitHolder, number>;
  /** In the order in which they asked. */
  readonly waiting: Set<PermitHolder>;
}

/**
 * In the primary: shares each render's `--render-limit` among the workers. A worker keeps its permits from one
 * request to the next, so messages pass only while the workers' needs change or exceed the limit.
 */
export class PermitPool {
  private readonly byAddress = new Map<string, RenderPermits>();

  constructor(
    private readonly limit: number,
    private readonly workers: number,
  ) {}

  receive(holder: PermitHolder, message: ToPermitPool): void {
    const { address } = message;
    const permits = this.byAddress.get(address) ?? { free: this.limit, held: new Map(), waiting: new Set() };
    this.byAddress.set(address, permits);
    if (message.type === 'need') permits.waiting.add(holder);
    else {
      permits.held.set(holder, (permits.held.get(holder) ?? 0) - message.count);
      permits.free += message.count;
    }
    this.distribute(address, permits);
  }

  /** Takes back the permits of a worker that has ended. */
  leave(holder: PermitHolder): void {
    for (const [address, permits] of this.byAddress) {
      permits.free += permits.held.get(holder) ?? 0;
      permits.held.delete(holder);
      permits.waiting.delete(holder);
      this.distribute(address, permits);
    }
  }

  private distribute(address: string, permits: RenderPermits): void {
    const { held, waiting } = permits;
    for (const holder of waiting) {
      if (permits.free === 0) break;
      const count = Math.min(permits.free, Math.ceil(this.limit / this.workers));
      permits.free -= count;
      held.set(holder, (held.get(holder) ?? 0) + count);
      waiting.delete(holder);
      holder.sendPermits({ type: 'grant', address, count });
    }
    for (const [holder, count] of held) {
      if (count > 0 && waiting.size > Number(waiting.has(holder))) holder.sendPermits({ type: 'reclaim', address });
    }
  }
}
