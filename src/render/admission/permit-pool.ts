import type { FromPermitPool, ToPermitPool } from './permit-messages.ts';

export interface PermitHolder {
  sendPermits(message: FromPermitPool): void;
}

interface Ledger {
  free: number;
  readonly held: Map<PermitHolder, number>;
  /** In the order in which they asked. */
  readonly needy: Set<PermitHolder>;
}

/**
 * In the primary: shares each render's `--render-limit` among the workers. A worker keeps its permits from one
 * request to the next, so messages pass only while the workers' needs change or exceed the limit.
 */
export class PermitPool {
  private readonly ledgers = new Map<string, Ledger>();

  constructor(
    private readonly limit: number,
    private readonly workers: number,
  ) {}

  receive(holder: PermitHolder, message: ToPermitPool): void {
    const { address } = message;
    const ledger = this.ledgers.get(address) ?? { free: this.limit, held: new Map(), needy: new Set() };
    this.ledgers.set(address, ledger);
    if (message.type === 'need') ledger.needy.add(holder);
    else {
      ledger.held.set(holder, (ledger.held.get(holder) ?? 0) - message.count);
      ledger.free += message.count;
    }
    this.distribute(address, ledger);
  }

  /** Takes back the permits of a worker that has ended. */
  leave(holder: PermitHolder): void {
    for (const [address, ledger] of this.ledgers) {
      ledger.free += ledger.held.get(holder) ?? 0;
      ledger.held.delete(holder);
      ledger.needy.delete(holder);
      this.distribute(address, ledger);
    }
  }

  private distribute(address: string, ledger: Ledger): void {
    const { held, needy } = ledger;
    for (const holder of needy) {
      if (ledger.free === 0) break;
      const count = Math.min(ledger.free, Math.ceil(this.limit / this.workers));
      ledger.free -= count;
      held.set(holder, (held.get(holder) ?? 0) + count);
      needy.delete(holder);
      holder.sendPermits({ type: 'grant', address, count });
    }
    for (const [holder, count] of held) {
      if (count > 0 && needy.size > Number(needy.has(holder))) holder.sendPermits({ type: 'reclaim', address });
    }
  }
}
