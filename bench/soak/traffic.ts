// What visitors and AEM send during the soak.
import { once } from 'node:events';
import { connect } from 'node:net';
import { gunzipSync } from 'node:zlib';
import fc from 'fast-check';
import { Pool } from 'undici';
import { oddRequest } from '../../test/support/odd-requests.ts';
import { flush } from '../render.ts';
import { bodyOf, handleOf, PAGE_COUNT, type Pages, SECTIONS, sectionHandle } from './pages.ts';

const ANSWER_WITHIN_MS = 60_000;
/** An odd request may be one that is never finished. */
const ODD_CONNECTION_MS = 200;

/** The server gave an answer that it must never give, whatever was killed. */
export class WrongAnswer extends Error {}

/** Half of the requests go to a few popular pages, and half to any. */
const randomPage = (): number =>
  Math.floor(Math.random() < 0.5 ? PAGE_COUNT ** Math.random() - 1 : Math.random() * PAGE_COUNT);

export class Traffic {
  readonly counts = { requests: 0, hits: 0, oddRequests: 0, flushes: 0, deletes: 0 };
  private readonly pool: Pool;
  private readonly oddRequests = fc.sample(oddRequest([0, 9, 50].map((page) => `${handleOf(page)}.html`)), {
    numRuns: 5000,
    seed: 1,
  });

  constructor(
    private readonly port: number,
    private readonly pages: Pages,
  ) {
    this.pool = new Pool(`http://127.0.0.1:${port}`, {
      headersTimeout: ANSWER_WITHIN_MS,
      bodyTimeout: ANSWER_WITHIN_MS,
    });
  }

  async visit(): Promise<void> {
    const page = randomPage();
    const oldest = this.pages.flushed[page] ?? 0;
    const { statusCode, headers, body } = await this.pool.request({
      method: 'GET',
      path: `${handleOf(page)}.html`,
      headers: { 'X-Dispatcher-Info': '1', 'Accept-Encoding': Math.random() < 0.5 ? 'gzip' : 'identity' },
      // Some connections close, so that a new worker gets its share.
      reset: Math.random() < 0.02,
    });
    const bytes = Buffer.from(await body.arrayBuffer());
    const text = (headers['content-encoding'] ? gunzipSync(bytes) : bytes).toString('latin1');
    const version = Number.parseInt(text, 10);
    this.counts.requests++;
    if (headers['x-cache-info'] === 'cached') this.counts.hits++;
    if (statusCode === 502) throw new Error(`page ${page} gave 502`);
    if (version < oldest || text !== bodyOf(page, version))
      throw new WrongAnswer(`page ${page}: ${statusCode}, version ${version} after ${oldest} was flushed`);
  }

  async sendOddRequest(): Promise<void> {
    const bytes = this.oddRequests[this.counts.oddRequests++ % this.oddRequests.length] ?? '';
    const socket = connect(this.port, '127.0.0.1').resume();
    socket.setTimeout(ODD_CONNECTION_MS, () => socket.destroy()).end(bytes, 'latin1');
    // The server may well reset such a connection.
    await once(socket, 'close').catch(() => {});
  }

  async activate(): Promise<void> {
    const page = randomPage();
    await this.pages.publish([page], () => flush(this.port, handleOf(page)));
    this.counts.flushes++;
  }

  async deleteSection(): Promise<void> {
    const handle = sectionHandle(this.counts.deletes % SECTIONS);
    const below = [...this.pages.published.keys()].filter((page) => handleOf(page).startsWith(`${handle}/`));
    await this.pages.publish(below, () => flush(this.port, handle, 'Delete'));
    this.counts.deletes++;
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }
}
