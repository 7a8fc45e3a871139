import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { type FlushPlan, planDoubt, planFlush } from '../cache/flush-plan.ts';
import type { Announcement, FlushResult } from '../cache/messages.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import { Connection } from './connection.ts';
import { type Entry, entryFields, parseEntries } from './entry.ts';
import { compareIds, readPosition, writePosition } from './position.ts';

const STREAM_LENGTH = '100000';
const BATCH = 200;
const COMMAND_MS = 2000;
/** Also how soon a stream that was emptied under a live connection is noticed. */
const BLOCK_MS = 500;
const RETRY_MS = 250;

export interface FleetHost {
  readonly notify: Notify;
  flush(plan: FlushPlan): Promise<FlushResult>;
  /** Told of each flush that came from another node. */
  onApplied(announcement: Announcement, result: FlushResult): void;
}

/** Shares flushes with other nodes through a Redis stream, and applies theirs. */
export class Fleet {
  isConnected = false;
  private readonly node = randomUUID();
  private readonly stream: string;
  private readonly secrets: readonly string[];
  private readonly reader: Connection;
  private readonly writer: Connection;
  private farms: readonly FarmConfig[] = [];
  private position: string | undefined;
  private isStopped = false;
  private following: Promise<void> | undefined;

  constructor(
    address: string,
    private readonly host: FleetHost,
  ) {
    const url = new URL(address);
    this.stream = url.searchParams.get('stream') ?? 'dispatchd:flushes';
    this.secrets = [address, url.password, decodeURIComponent(url.password)].filter(Boolean);
    url.search = '';
    this.reader = new Connection(url.href);
    this.writer = new Connection(url.href);
  }

  /** Resolves once no file that another node flushed meanwhile can be served as fresh, whether Redis answers or not. */
  async start(farms: readonly FarmConfig[]): Promise<void> {
    this.farms = farms;
    const positions = this.docroots.map((docroot) => readPosition(docroot, this.stream));
    await this.doubt(this.docroots.filter((_, index) => positions[index] === undefined));
    this.position = positions.filter((id) => id !== undefined).sort(compareIds)[0];
    try {
      await this.catchUp();
    } catch (error) {
      this.complain(error);
      await this.doubt(this.docroots);
    }
    this.following = this.follow();
  }

  /** For a reload. A docroot that is new here has followed no stream. */
  async adopt(farms: readonly FarmConfig[]): Promise<void> {
    const known = this.docroots;
    this.farms = farms;
    await this.doubt(this.docroots.filter((docroot) => !known.includes(docroot)));
  }

  /** False if the other nodes cannot be told. */
  async share(announcement: Announcement): Promise<boolean> {
    try {
      // Twice, since the first try may only find out that the connection has gone. A flush may safely be repeated.
      await this.append(announcement).catch(() => this.append(announcement));
      return true;
    } catch (error) {
      this.host.notify('error', `a flush could not be shared with the fleet: ${this.redact(error)}`, 'fleet-share');
      return false;
    }
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.reader.close();
    await this.following;
    this.reader.close();
    this.writer.close();
  }

  private get docroots(): string[] {
    return [...new Set(this.farms.flatMap(({ cache }) => cache.docroot ?? []))];
  }

  private append(announcement: Announcement): Promise<unknown> {
    return this.writer.send(
      ['XADD', this.stream, 'MAXLEN', '~', STREAM_LENGTH, '*', ...entryFields(this.node, announcement)],
      COMMAND_MS,
    );
  }

  private async follow(): Promise<void> {
    while (!this.isStopped) {
      try {
        await this.catchUp();
        // Only a bell: what came is read by `catchUp`, together with the proof that nothing before it was lost.
        await this.reader.send(
          ['XREAD', 'COUNT', '1', 'BLOCK', `${BLOCK_MS}`, 'STREAMS', this.stream, this.position ?? '$'],
          BLOCK_MS + COMMAND_MS,
        );
      } catch (error) {
        if (this.isStopped) return;
        this.complain(error);
        await sleep(RETRY_MS);
      }
    }
  }

  /** Reads from our own last entry on. If that is still there, so is all that came after it. */
  private async catchUp(): Promise<void> {
    for (let more = true; more && !this.isStopped; ) {
      const { position } = this;
      const [first, ...entries] = position
        ? parseEntries(
            await this.reader.send(['XRANGE', this.stream, position, '+', 'COUNT', `${BATCH + 1}`], COMMAND_MS),
          )
        : [];
      if (position === undefined || first?.id !== position) {
        await this.startAfresh();
        continue;
      }
      for (const entry of entries) await this.apply(entry);
      const last = entries.at(-1);
      if (last) this.moveTo(last.id);
      more = entries.length === BATCH;
    }
    if (!this.isConnected) this.host.notify('info', `following the fleet's stream ${this.stream}`);
    this.isConnected = true;
  }

  /** The place in the stream is taken first, so that whatever comes after the cache was doubted is applied. */
  private async startAfresh(): Promise<void> {
    const [last] = parseEntries(await this.reader.send(['XREVRANGE', this.stream, '+', '-', 'COUNT', '1'], COMMAND_MS));
    const id =
      last?.id ?? (await this.append({ farm: '', order: { action: 'Test', handle: '/', resourceOnly: false } }));
    await this.doubt(this.docroots);
    if (this.position !== undefined)
      this.host.notify('warn', "the fleet's stream was trimmed or lost, so the whole cache is stale");
    this.moveTo(`${id}`);
  }

  private async apply(entry: Entry): Promise<void> {
    const { notify } = this.host;
    if (entry.kind === 'invalid')
      notify('warn', `the fleet's entry ${entry.id} is ignored: ${entry.problem}`, 'fleet-entry');
    if (entry.kind === 'unknown') {
      notify('warn', `the fleet's entry ${entry.id} is of a newer format, so the whole cache is stale`, 'fleet-format');
      await this.doubt(this.docroots);
    }
    if (entry.kind !== 'flush' || entry.node === this.node) return;
    const named = this.farms.filter((farm) => nameOf(farm) === entry.farm);
    const caches = this.farms.map(({ cache }) => cache);
    // While a rename is being rolled out, nodes differ; flushing too much is the safe side.
    for (const farm of named.length > 0 ? named : this.farms) {
      const plan = planFlush(farm.cache, entry.order, [], caches);
      const result = plan && (await this.host.flush(plan));
      if (result) this.host.onApplied({ farm: nameOf(farm), order: entry.order }, result);
      if (result?.problem !== undefined) await this.doubt(this.docroots);
    }
  }

  /** Makes all that is cached there stale. Throws if it cannot, so that the position does not move on. */
  private async doubt(docroots: readonly string[]): Promise<void> {
    for (const docroot of docroots) {
      const { problem } = await this.host.flush(planDoubt(docroot));
      if (problem !== undefined) throw new Error(problem);
    }
  }

  private moveTo(id: string): void {
    this.position = id;
    try {
      for (const docroot of this.docroots) writePosition(docroot, this.stream, id);
    } catch (error) {
      // An older position only means more to replay.
      this.host.notify(
        'warn',
        `cannot save the position in the fleet's stream: ${describeError(error)}`,
        'fleet-position',
      );
    }
  }

  private complain(error: unknown): void {
    this.isConnected = false;
    this.host.notify('error', `cannot follow the fleet's stream: ${this.redact(error)}`, 'fleet-follow');
  }

  private redact(error: unknown): string {
    return this.secrets.reduce((text, secret) => text.replaceAll(secret, '(hidden)'), describeError(error));
  }
}
