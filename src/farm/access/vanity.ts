import { Cancellation, cancelAfter } from '../../base/cancellation.ts';
import { within } from '../../base/clock.ts';
import { describeError } from '../../base/errors.ts';
import { writeFileAtomically } from '../../base/write-file.ts';
import type { FarmConfig, VanityUrls } from '../../config/any/model.ts';
import { bodyStream, discard, readUpTo } from '../../http/message.ts';
import type { Balancer } from '../../render/balancer.ts';
import { sendToFarm } from '../../render/failover.ts';
import type { RequestLine } from './filter.ts';
import { isVanityUrl, parseVanityList, savedVanityUrls } from './vanity-list.ts';

const MAX_VANITY_LIST_BYTES = 16 * 1024 * 1024;
const VANITY_RETRY_MS = 10_000;
/** The next refresh waits for this one, so a request that hangs would keep a withdrawn URL allowed. */
const FETCH_LIMIT_MS = 60_000;
/** How long denied requests wait for the first list, which a render that hangs never gives. */
const FIRST_LIST_WAIT_MS = 5000;

/** The same for farms that would fetch the same list in the same way. */
export function vanityKey({ vanityUrls, renders, failover, healthCheck }: FarmConfig): string {
  const isAboutText = (key: string): boolean => ['label', 'place', 'places', 'unexpanded'].includes(key);
  return JSON.stringify([vanityUrls, renders, failover, healthCheck], (key, value) =>
    isAboutText(key) ? undefined : value,
  );
}

/** `/vanity_urls`: the render's list of paths that are allowed although the filter denies them. */
export class Vanity {
  private paths: Set<string>;
  /** The first refresh, while it is under way and there is no saved list to go by. */
  private awaited: Promise<void> | undefined;
  private cancelTimer: (() => void) | undefined;
  private state: 'idle' | 'running' | 'stopped' = 'idle';

  constructor(
    private readonly config: VanityUrls,
    private readonly balancer: Balancer,
  ) {
    this.paths = savedVanityUrls(config);
    if (config.loadOnStartup) this.start();
  }

  allows(line: RequestLine): boolean | Promise<boolean> {
    this.start();
    return this.awaited ? this.awaited.then(() => isVanityUrl(this.paths, line)) : isVanityUrl(this.paths, line);
  }

  stop(): void {
    this.state = 'stopped';
    this.cancelTimer?.();
  }

  private start(): void {
    if (this.state !== 'idle') return;
    this.state = 'running';
    const first = this.refresh();
    if (this.paths.size > 0) return;
    this.awaited = within(this.balancer.network.clock, FIRST_LIST_WAIT_MS, first).then(() => {
      this.awaited = undefined;
    });
  }

  private async refresh(): Promise<void> {
    const { notify, network } = this.balancer;
    let delayMs = Math.max(1, this.config.delaySeconds) * 1000;
    try {
      const abort = new Cancellation();
      await cancelAfter(network.clock, FETCH_LIMIT_MS, abort, this.fetchList(abort));
    } catch (error) {
      if (this.state === 'running') notify('warn', `vanity URLs were not refreshed: ${describeError(error)}`, 'vanity');
      delayMs = Math.min(delayMs, VANITY_RETRY_MS);
    }
    if (this.state === 'running') this.cancelTimer = network.clock.after(delayMs, () => void this.refresh());
  }

  private async fetchList(abort: Cancellation): Promise<void> {
    const { url, file } = this.config;
    const outgoing = {
      method: 'GET',
      target: url,
      headers: ['Server-Agent', 'Communique-Dispatcher'],
      body: undefined,
      abort,
    };
    const { reply, failure } = await sendToFarm(this.balancer, { outgoing, path: url, triesOnce: true });
    if (reply.status !== 200) {
      discard(reply.body);
      throw new Error(failure ? 'no render answered' : `${url} answered ${reply.status}`);
    }
    const list = await readUpTo(bodyStream(reply.body), MAX_VANITY_LIST_BYTES);
    if (!list) throw new Error('the list is over the limit of 16 MiB');
    const text = list.toString();
    const paths = parseVanityList(text);
    // A script in a page may have lines that start with a slash.
    if (/^\s*</.test(text) || (paths.size === 0 && text.trim() !== ''))
      throw new Error(`${url} answered with something other than a list, such as a sign-in page`);
    this.paths = paths;
    if (file === undefined) return;
    await writeFileAtomically(file, list).catch((error) => {
      const message = `the vanity URLs are in use but were not saved, so a restart may begin with an older list: ${describeError(error)}`;
      this.balancer.notify('warn', message, 'vanity-file');
    });
  }
}
