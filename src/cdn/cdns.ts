// In the primary: turns flushes into purges for every farm's CDNs.

import type { Clock } from '../base/clock.ts';
import type { Notify } from '../base/notify.ts';
import type { FlushPlan } from '../cache/flush/plan.ts';
import { SurrogateKeys } from '../cache/flush/surrogate-keys.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import { type CdnState, Purger, queueFileOf } from './purger.ts';

export class Cdns {
  /** By the file of its queue. */
  private purgers = new Map<string, Purger>();

  constructor(
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {}

  /** A CDN that stays in the configuration keeps its queue. */
  configure(farms: readonly FarmConfig[]): void {
    const next = new Map<string, Purger>();
    for (const farm of farms.filter(({ cache }) => cache.docroot !== undefined)) {
      for (const target of farm.cache.cdn) {
        // Labels may be repeated, and each CDN needs a queue of its own.
        let file = queueFileOf(farm, target, 0);
        for (let repeat = 1; next.has(file); repeat++) file = queueFileOf(farm, target, repeat);
        const known = this.purgers.get(file);
        next.set(
          file,
          known ? Object.assign(known, { farm, target }) : new Purger(farm, target, file, this.clock, this.notify),
        );
      }
    }
    for (const [file, purger] of this.purgers) if (!next.has(file)) void purger.stop();
    this.purgers = next;
  }

  /** Resolves once the purges would survive a restart. */
  async flushed(plan: FlushPlan): Promise<void> {
    await Promise.all(
      [...this.purgers.values()].map((purger) => {
        const keys = new SurrogateKeys(nameOf(purger.farm), purger.farm.cache).purgedBy(plan);
        return keys.length > 0 ? purger.add(keys) : undefined;
      }),
    );
  }

  purge(farm: string, keys: readonly string[]): void {
    for (const purger of this.purgers.values()) if (nameOf(purger.farm) === farm) void purger.add(keys);
  }

  states(): CdnState[] {
    return [...this.purgers.values()].map(({ state }) => state);
  }

  async stop(): Promise<void> {
    await Promise.all([...this.purgers.values()].map((purger) => purger.stop()));
  }
}
