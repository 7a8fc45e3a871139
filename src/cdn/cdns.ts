// In the primary: turns flushes into purges for every farm's CDNs.

import type { Clock } from '../base/clock.ts';
import type { Notify } from '../base/notify.ts';
import type { FlushPlan } from '../cache/flush/plan.ts';
import { SurrogateKeys } from '../cache/flush/surrogate-keys.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import { type CdnState, Purger, queueFileOf } from './purger.ts';

type Cdn = Pick<Purger, 'farm' | 'target'>;

/** Every CDN of these farms, by the file of its queue. */
function cdnsOf(farms: readonly FarmConfig[]): Map<string, Cdn> {
  const cdns = new Map<string, Cdn>();
  for (const farm of farms.filter(({ cache }) => cache.docroot !== undefined)) {
    for (const target of farm.cache.cdn) {
      // Labels may be repeated, and each CDN needs a queue of its own.
      let file = queueFileOf(farm, target, 0);
      for (let repeat = 1; cdns.has(file); repeat++) file = queueFileOf(farm, target, repeat);
      cdns.set(file, { farm, target });
    }
  }
  return cdns;
}

/** Keys are made from the farm's name, and two farms can have the same. */
function purgeTheSame(one: Purger, other: Purger): boolean {
  const { url, command } = one.target;
  return nameOf(one.farm) === nameOf(other.farm) && url === other.target.url && command === other.target.command;
}

export class Cdns {
  /** By the file of its queue. */
  private readonly purgers = new Map<string, Purger>();

  constructor(
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {}

  /** Adds CDNs and removes none. During a reload, flushes come from workers with either configuration. */
  add(farms: readonly FarmConfig[]): void {
    for (const [file, cdn] of cdnsOf(farms)) this.purgerFor(file, cdn);
  }

  /** A CDN that stays in the configuration keeps its queue, also if its label or its farm's docroot changes. */
  configure(farms: readonly FarmConfig[]): void {
    const kept = [...cdnsOf(farms)].map(([file, cdn]) => Object.assign(this.purgerFor(file, cdn), cdn));
    for (const [file, purger] of this.purgers) if (!kept.includes(purger)) this.remove(file, purger, kept);
  }

  /** Resolves once the purges would survive a restart. They are queued when `done` has resolved. */
  async flushed(plan: FlushPlan, done?: Promise<unknown>): Promise<void> {
    // The keys are made first, since a reload meanwhile could take away the docroot that the plan names.
    const purges = [...this.purgers.values()].map((purger) => ({
      purger,
      keys: new SurrogateKeys(nameOf(purger.farm), purger.farm.cache).purgedBy(plan),
    }));
    await done;
    await Promise.all(purges.map(({ purger, keys }) => (keys.length > 0 ? purger.add(keys) : undefined)));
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

  private purgerFor(file: string, { farm, target }: Cdn): Purger {
    const purger = this.purgers.get(file) ?? new Purger(farm, target, file, this.clock, this.notify);
    this.purgers.set(file, purger);
    return purger;
  }

  private remove(file: string, purger: Purger, kept: readonly Purger[]): void {
    this.purgers.delete(file);
    const successor = kept.find((each) => purgeTheSame(each, purger));
    void (successor ? purger.handOver(successor) : purger.stop());
    const { farm, name, queued } = purger.state;
    if (!successor && queued > 0)
      this.notify('warn', `the CDN ${name} of the farm ${farm} is no longer configured, and was still to be purged`);
  }
}
