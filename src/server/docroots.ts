import type { Clock } from '../base/clock.ts';
import type { Notify } from '../base/notify.ts';
import { Keeper } from '../cache/keeper.ts';
import { isWithin } from '../cache/slot.ts';
import { pruneTags, startTagRecord } from '../cache/tags.ts';
import { prepareDocroot, sweepTemporaries } from '../cache/upkeep.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import type { DocrootState } from '../observe/observatory.ts';

const SWEEP_EVERY_MS = 5 * 60 * 1000;

/** The upkeep of a server's docroots: sweeping, measuring and evicting. */
export class Docroots {
  /** Each with the smallest `/maxSize` of the farms that share it. */
  private limits = new Map<string, number | undefined>();
  private keepers = new Map<string, Keeper>();
  private cancelSweep: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    /** Whether anyone can ask for sizes. If not, only a docroot with a limit is ever searched. */
    private readonly measuresAll: boolean,
  ) {}

  get paths(): string[] {
    return [...this.limits.keys()];
  }

  /** Throws one clear line if a docroot cannot be written. */
  prepare(farms: readonly FarmConfig[], notify: Notify): void {
    for (const farm of farms) {
      const { docroot, mode, allowedClients, tagHeader } = farm.cache;
      if (docroot === undefined) continue;
      const hasRoom = prepareDocroot(docroot, mode);
      if (hasRoom && tagHeader !== undefined) startTagRecord(docroot, this.clock.now() - 1, mode);
      if (allowedClients.length === 0)
        notify('warn', `farm ${nameOf(farm)} has no /allowedClients: anyone can flush it`);
    }
  }

  configure(farms: readonly FarmConfig[]): void {
    const limits = new Map<string, number | undefined>();
    for (const { docroot, maxSizeBytes } of farms.map(({ cache }) => cache)) {
      const stated = [limits.get(docroot ?? ''), maxSizeBytes].filter((limit) => limit !== undefined);
      if (docroot !== undefined) limits.set(docroot, stated.length > 0 ? Math.min(...stated) : undefined);
    }
    if (JSON.stringify([...limits]) === JSON.stringify([...this.limits])) return;
    this.stop();
    this.limits = limits;
    const kept = [...limits].filter(([, limit]) => this.measuresAll || limit !== undefined);
    const nestedIn = (docroot: string): string[] =>
      this.paths.filter((other) => other !== docroot && isWithin(docroot, other));
    this.keepers = new Map(
      kept.map(([docroot, limit]) => [docroot, new Keeper(docroot, limit, nestedIn(docroot), this.clock)]),
    );
    this.sweep();
  }

  stored(docroot: string, bytes: number): void {
    this.keepers.get(docroot)?.stored(bytes);
  }

  states(): DocrootState[] {
    return [...this.keepers.values()].map(({ docroot, usage, evicted }) => ({
      docroot,
      ...usage,
      evicted,
      maxBytes: this.limits.get(docroot),
    }));
  }

  stop(): void {
    this.cancelSweep?.();
    for (const keeper of this.keepers.values()) keeper.stop();
  }

  private sweep(): void {
    for (const docroot of this.paths) {
      void sweepTemporaries(docroot);
      // Most docroots have no tags to prune.
      pruneTags(docroot, 0o644).catch(() => {});
    }
    this.cancelSweep = this.clock.after(SWEEP_EVERY_MS, () => this.sweep());
  }
}
