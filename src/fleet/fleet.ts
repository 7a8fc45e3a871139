import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { planFlush } from '../cache/flush/plan.ts';
import type { FleetFlush, FlushResult } from '../cache/messages.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import { RedisConnection } from './connection.ts';
import { FleetDocroots, type FlushContext } from './docroots.ts';
import { entryFields, parseEntries, resetFields, type StreamEntry } from './entry.ts';
import { FleetLog } from './fleet-log.ts';
import { compareIds, hasBeenInFleet, readPosition } from './position.ts';

const STREAM_LENGTH = '100000';
const BATCH = 200;
const COMMAND_MS = 2000;
/** Also how soon a stream that was emptied under a live connection is noticed. */
const BLOCK_MS = 500;
const RECONNECT_MS = 250;
const MAX_UNCONFIRMED = 10_000;
/** The default `/delay` of a CDN's purge. It must be well over `BLOCK_MS`, or flushes that came on time would count as late. */
const LATE_AFTER_MS = 1000;

export interface FleetContext extends FlushContext {
  /** Told of each flush that came from another node. */
  onApplied(fleetFlush: FleetFlush, result: FlushResult): void;
}

/** Shares flushes with other nodes through a Redis stream, and applies theirs. */
export class Fleet {
  isConnected = false;
  private readonly node = randomUUID();
  private readonly stream: string;
  private readonly log: FleetLog;
  private readonly reader: RedisConnection;
  private readonly writer: RedisConnection;
  private readonly docroots: FleetDocroots;
  private position: string | undefined;
  /** Entries yet to be read that are known to exist: our own, and saved positions. One that never is has been lost. */
  private readonly unconfirmed = new Set<string>();
  /** The position that each docroot had at the start. */
  private readonly savedPositions = new Map<string, string | undefined>();
  /** Every entry that has yet to be applied was appended after this moment, by `performance.now`. */
  private caughtUpAt = Number.NEGATIVE_INFINITY;
  /** The id of an entry that Redis has lost, until the other nodes have been told. */
  private unannouncedLoss: string | undefined;
  /** The cache has been made stale, but no place can be taken until Redis accepts a write. */
  private isWaitingForFirstEntry = false;
  private isOnReplica = false;
  private mayHaveServed = false;
  private isStopped = false;
  private following: Promise<void> | undefined;

  constructor(
    address: string,
    private readonly context: FleetContext,
  ) {
    const url = new URL(address);
    this.stream = url.searchParams.get('stream') ?? 'dispatchd:flushes';
    this.log = new FleetLog(address, this.stream, context.notify);
    url.search = '';
    this.reader = new RedisConnection(url.href);
    this.writer = new RedisConnection(url.href);
    this.docroots = new FleetDocroots(context);
  }

  /** Resolves once no file that another node flushed meanwhile can be served as fresh, whether Redis answers or not. */
  async start(farms: readonly FarmConfig[]): Promise<void> {
    const docroots = this.docroots.configure(farms);
    for (const docroot of docroots) this.savedPositions.set(docroot, readPosition(docroot, this.stream));
    for (const docroot of docroots.filter((each) => this.savedPositions.get(each) === undefined)) {
      // A new node must not purge the CDN. One that was in a fleet before, and never reached the stream, must.
      await this.docroots.outdate([docroot], { purgesCdns: hasBeenInFleet(docroot) });
    }
    const positions = [...new Set(this.savedPositions.values())].filter((id) => id !== undefined);
    const [earliest, ...later] = positions.sort(compareIds);
    this.position = earliest;
    for (const id of later) this.unconfirmed.add(id);
    try {
      await this.catchUp();
    } catch (error) {
      this.onDisconnected(error);
      // What it has missed is purged once Redis is back.
      await this.docroots.outdate(this.docroots.all, { purgesCdns: false });
    }
    // A docroot that cannot be marked as stale keeps no position, so every start would purge the CDNs again.
    if (this.docroots.problem !== undefined) throw new Error(this.docroots.problem);
    this.savePosition();
    this.following = this.follow();
  }

  /** Call it before the first request can be served. */
  beginServing(): void {
    this.mayHaveServed = true;
    // A node with no place in the stream can serve an outdated page only from now on, so its lateness counts from here.
    if (this.position === undefined) this.caughtUpAt = performance.now();
    this.savePosition();
  }

  /** For a reload. A docroot that is new here has followed no stream. */
  async adopt(farms: readonly FarmConfig[]): Promise<void> {
    const added = this.docroots.configure(farms);
    await this.docroots.outdate(added, { purgesCdns: false });
    if (added.length > 0) this.savePosition();
  }

  /** Adds a flush to the stream. Returns false if that fails, so that the other nodes have not been told. */
  async share(fleetFlush: FleetFlush): Promise<boolean> {
    try {
      const id = await this.append(entryFields(this.node, fleetFlush));
      if (compareIds(id, this.position ?? '0-0') > 0 && this.unconfirmed.size < MAX_UNCONFIRMED)
        this.unconfirmed.add(id);
      return true;
    } catch (error) {
      const message = `a flush could not be shared with the fleet: ${this.log.redact(error)}`;
      this.context.notify('error', message, message);
      return false;
    }
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.reader.close();
    await this.following;
    this.savePosition();
    this.reader.close();
    this.writer.close();
  }

  /** Whether a flush that is applied now may have been appended `LATE_AFTER_MS` ago or earlier. */
  private get isLate(): boolean {
    return performance.now() - this.caughtUpAt >= LATE_AFTER_MS;
  }

  /** A replica that is cut off from its primary reports no new entries, so only the time in an id shows that it came late. */
  private wasHeldUpByReplica({ id }: StreamEntry): boolean {
    return this.isOnReplica && Date.now() - Number.parseInt(id, 10) >= LATE_AFTER_MS;
  }

  /** Returns the entry's id. */
  private async append(fields: readonly string[]): Promise<string> {
    const command = ['XADD', this.stream, 'MAXLEN', '~', STREAM_LENGTH, '*', ...fields];
    // Twice, since the first try may only find out that the connection has gone. An entry may safely be repeated.
    return `${await this.writer.send(command, COMMAND_MS).catch(() => this.writer.send(command, COMMAND_MS))}`;
  }

  private async read(command: 'XRANGE' | 'XREVRANGE', from: string, to: string, count: number): Promise<StreamEntry[]> {
    return parseEntries(await this.reader.send([command, this.stream, from, to, 'COUNT', `${count}`], COMMAND_MS));
  }

  private async follow(): Promise<void> {
    while (!this.isStopped) {
      try {
        if (this.docroots.problem !== undefined) {
          await this.docroots.retryMarks();
          this.savePosition();
        }
        await this.catchUp();
        // This only waits for a new entry. `catchUp` reads it, and checks that no entry before it was lost.
        await this.reader.send(
          ['XREAD', 'COUNT', '1', 'BLOCK', `${BLOCK_MS}`, 'STREAMS', this.stream, this.position ?? '$'],
          BLOCK_MS + COMMAND_MS,
        );
        // Only now, since a user who may read but not wait would otherwise recover several times a second.
        if (this.log.hasReportedFailure) this.log.following();
      } catch (error) {
        if (this.isStopped) return;
        this.onDisconnected(error);
        await sleep(RECONNECT_MS);
      }
    }
  }

  /** Reads from our own last entry on. If that is still there, so is all that came after it. */
  private async catchUp(): Promise<void> {
    for (let more = true; more && !this.isStopped; ) {
      const { position } = this;
      const appended = [...this.unconfirmed];
      const askedAt = performance.now();
      const [first, ...entries] = position ? await this.read('XRANGE', position, '+', BATCH + 1) : [];
      if (position === undefined || first?.id !== position) {
        await this.startAfresh();
        continue;
      }
      // Together, so that the coordinator can carry them out in few rounds. Flushes have the same effect in any order.
      await Promise.all(entries.map((entry) => this.apply(entry)));
      const last = entries.at(-1);
      if (last) this.position = last.id;
      more = entries.length === BATCH;
      if (!more) this.caughtUpAt = askedAt;
      for (const { id } of entries) this.unconfirmed.delete(id);
      const lost = more ? [] : appended.filter((id) => this.unconfirmed.has(id));
      if (lost.length > 0) {
        // Other nodes' entries may have gone with ours, before we had read them.
        await this.docroots.outdateAll();
        this.unannouncedLoss = lost.at(-1);
      }
      for (const id of lost) this.unconfirmed.delete(id);
      if (last || lost.length > 0) this.savePosition();
    }
    this.isWaitingForFirstEntry = false;
    if (this.unannouncedLoss !== undefined) await this.announceLoss();
    if (!this.isConnected && !this.isStopped) await this.onConnected();
  }

  /** The place in the stream is taken first, so that whatever comes after the cache was outdated is applied. */
  private async startAfresh(): Promise<void> {
    const { position } = this;
    const [last] = await this.read('XREVRANGE', '+', '-', 1);
    if (last) await this.noticeRollback(last.id);
    const id = last?.id ?? (await this.appendFirstEntry());
    // Whatever a node that has just joined may have missed, the purge of that flush is still to come.
    const hasJustJoined = position === undefined && (!this.mayHaveServed || !this.isLate);
    await this.outdateForGap({ purgesCdns: !hasJustJoined });
    this.position = id;
    for (const own of this.unconfirmed) if (compareIds(own, id) <= 0) this.unconfirmed.delete(own);
    this.savePosition();
  }

  /** Looks whether a position that is about to be given up for `lastId` was lost, and not merely trimmed. */
  private async noticeRollback(lastId: string): Promise<void> {
    const [oldest] = await this.read('XRANGE', '-', '+', 1);
    const skipped = [...this.savedPositions.values()].filter(
      (id) => id !== undefined && this.unconfirmed.has(id) && compareIds(id, lastId) <= 0,
    );
    for (const id of new Set([this.position, ...skipped])) {
      // Trimming takes the oldest entries first. If older ones than ours are left, Redis has gone back to a snapshot.
      if (id === undefined || !oldest || compareIds(oldest.id, id) >= 0) continue;
      const later = await this.read('XRANGE', id, '+', BATCH);
      if (later[0]?.id !== id && !later.some(({ kind }) => kind === 'reset')) this.unannouncedLoss = id;
    }
  }

  /** An empty stream has no place to take, so this adds a flush that does nothing. */
  private async appendFirstEntry(): Promise<string> {
    const order = { action: 'Test', handle: '/', resourceOnly: false } as const;
    try {
      return await this.append(entryFields(this.node, { farm: '', order }));
    } catch (error) {
      // Redis may refuse writes for long, and the flushes that it lost must not wait for that.
      if (this.position !== undefined && !this.isWaitingForFirstEntry) await this.outdateForGap({ purgesCdns: true });
      this.isWaitingForFirstEntry = true;
      throw error;
    }
  }

  private async outdateForGap(options: { purgesCdns: boolean }): Promise<void> {
    await this.docroots.outdate(this.docroots.all, options);
    if (this.position !== undefined)
      this.context.notify('warn', "the fleet's stream was trimmed or lost, so the whole cache is stale");
  }

  /** Tells the other nodes that Redis has lost entries. A node that was offline meanwhile could not tell by itself. */
  private async announceLoss(): Promise<void> {
    const { notify } = this.context;
    const loss = "Redis has lost entries of the fleet's stream";
    try {
      await this.append(resetFields(this.node));
    } catch (error) {
      return notify(
        'error',
        `${loss}, and the other nodes cannot be told yet: ${this.log.redact(error)}`,
        'fleet-loss',
      );
    }
    this.unannouncedLoss = undefined;
    this.savePosition();
    notify('warn', `${loss}; the other nodes have been told`);
  }

  private async apply(entry: StreamEntry): Promise<void> {
    const { notify } = this.context;
    if (entry.kind === 'invalid')
      notify('warn', `the fleet's entry ${entry.id} is ignored: ${entry.problem}`, 'fleet-entry');
    if (entry.kind === 'unknown') {
      notify('warn', `the fleet's entry ${entry.id} is of a newer format, so the whole cache is stale`, 'fleet-format');
      await this.docroots.outdateAll();
    }
    if (entry.kind === 'reset' && entry.node !== this.node) {
      // It tells every node of our loss too.
      this.unannouncedLoss = undefined;
      notify(
        'warn',
        "another node saw Redis lose entries of the fleet's stream, so the whole cache is stale",
        'fleet-reset',
      );
      await this.docroots.outdateAll();
    }
    if (entry.kind !== 'flush' || entry.node === this.node) return;
    const { farms } = this.docroots;
    const named = farms.filter((farm) => nameOf(farm) === entry.farm);
    const caches = farms.map(({ cache }) => cache);
    // While a rename is being rolled out, nodes differ; flushing too much is the safe side.
    for (const farm of named.length > 0 ? named : farms) {
      const plan = planFlush(farm.cache, entry.order, [], caches);
      if (!plan) continue;
      const result = await this.context.flush(plan);
      if (result.problem !== undefined)
        await this.docroots.outdate(this.docroots.reachedBy(plan), { purgesCdns: false });
      // A replay at the start is late too: the node may have been cut off before it stopped, and grace starts anew.
      if (this.isLate || this.wasHeldUpByReplica(entry)) await this.context.purgeCdns(plan);
      this.context.onApplied({ farm: nameOf(farm), order: entry.order }, result);
    }
  }

  /** Also for a docroot that is new, or was emptied by hand. Without a position, a restart would take this node for new. */
  private savePosition(): void {
    // A lost entry is saved in place of the position, so that a restart finds the loss again.
    const id = this.unannouncedLoss ?? this.position;
    // A node that has neither reached the stream nor served a page is still new.
    if (id === undefined && !this.mayHaveServed) return;
    // A saved position that may yet prove lost is not overwritten, so that a restart finds that loss too.
    const docroots = this.docroots.all.filter((each) => !this.unconfirmed.has(this.savedPositions.get(each) ?? ''));
    this.docroots.savePosition(this.stream, id, docroots);
  }

  /** Redis ends a waiting `XREAD` with an error when it becomes a replica, so its role need be asked for only here. */
  private async onConnected(): Promise<void> {
    const { notify } = this.context;
    this.isOnReplica = await this.reader.isReplica(COMMAND_MS);
    this.isConnected = true;
    if (!this.log.hasReportedFailure) this.log.following();
    if (this.isOnReplica)
      notify('warn', "the fleet's Redis is a replica, which takes no flushes and may lag unnoticed", 'fleet-replica');
  }

  private onDisconnected(error: unknown): void {
    if (this.isConnected || !this.docroots.all.every(hasBeenInFleet)) this.savePosition();
    this.isConnected = false;
    this.log.cannotFollow(error);
  }
}
