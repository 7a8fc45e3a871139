// What a node does to its own docroots for the fleet: it makes them stale, and saves its position in them.

import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { type FlushPlan, planOutdateAll, relatedTo } from '../cache/flush/plan.ts';
import type { FlushResult } from '../cache/messages.ts';
import type { FarmConfig } from '../config/any/model.ts';
import { writePosition } from './position.ts';

export interface FlushContext {
  readonly notify: Notify;
  flush(plan: FlushPlan): Promise<FlushResult>;
  /** For when this node may serve, or have served, old pages after the node that took a flush has purged the CDNs. */
  purgeCdns(plan: FlushPlan): Promise<void>;
}

export class FleetDocroots {
  farms: readonly FarmConfig[] = [];
  all: readonly string[] = [];
  /** Docroots that must be marked as stale but cannot be written, each with the reason. */
  private readonly unmarked = new Map<string, string>();

  constructor(private readonly context: FlushContext) {}

  /** Why a docroot could not be marked as stale, if that is still so. */
  get problem(): string | undefined {
    return [...this.unmarked.values()][0];
  }

  /** Returns the docroots that are new. */
  configure(farms: readonly FarmConfig[]): string[] {
    const known = this.all;
    this.farms = farms;
    this.all = [...new Set(farms.flatMap(({ cache }) => cache.docroot ?? []))];
    for (const docroot of this.unmarked.keys()) if (!this.all.includes(docroot)) this.unmarked.delete(docroot);
    return this.all.filter((docroot) => !known.includes(docroot));
  }

  /** Docroots can be nested, and farms can share a `/statfile`. */
  reachedBy(plan: FlushPlan): string[] {
    const caches = this.farms.map(({ cache }) => cache);
    const sharing = caches.filter(({ statfile }) => statfile !== undefined && plan.statfiles.includes(statfile));
    return [...new Set([...relatedTo(plan.docroot, caches), ...sharing].flatMap(({ docroot }) => docroot ?? []))];
  }

  /** Makes all that is cached there stale. If the disk refuses the mark, it is known only in memory. */
  async outdate(docroots: readonly string[], { purgesCdns }: { purgesCdns: boolean }): Promise<void> {
    for (const docroot of docroots) {
      const plan = planOutdateAll(docroot);
      const { problem } = await this.context.flush(plan);
      if (problem === undefined) this.unmarked.delete(docroot);
      else if (this.all.includes(docroot)) {
        this.unmarked.set(docroot, problem);
        const message = `nothing in ${docroot} is served as fresh until it can be marked as stale: ${problem}`;
        this.context.notify('error', message, 'fleet-mark');
      }
      if (purgesCdns) await this.context.purgeCdns(plan);
    }
  }

  outdateAll(): Promise<void> {
    return this.outdate(this.all, { purgesCdns: true });
  }

  retryMarks(): Promise<void> {
    return this.outdate([...this.unmarked.keys()], { purgesCdns: false });
  }

  /** A docroot that lacks its mark keeps its old position, so that a restart makes up for the mark. */
  savePosition(stream: string, id: string | undefined, docroots: readonly string[]): void {
    for (const docroot of docroots.filter((each) => !this.unmarked.has(each))) {
      try {
        writePosition(docroot, stream, id);
      } catch (error) {
        // An older position only means more to replay.
        const message = `cannot save the position in the fleet's stream: ${describeError(error)}`;
        this.context.notify('warn', message, 'fleet-position');
      }
    }
  }
}
