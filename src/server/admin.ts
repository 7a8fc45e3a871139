import { createServer, type Server as HttpServer, type IncomingMessage } from 'node:http';
import { basename } from 'node:path';
import { type Clock, within } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { FlushEvent } from '../farm/farm.ts';
import { explain } from '../inspect/explain.ts';
import { storyOf } from '../inspect/story.ts';
import type { Configuration } from '../load/load.ts';
import { Observatory, type ServerState } from '../observe/observatory.ts';
import { statusOf } from '../observe/status.ts';
import { MARKUP, STYLES } from '../observe/status-page/markup.ts';
import { SCRIPT } from '../observe/status-page/script.ts';
import type { Report } from '../observe/tally.ts';
import { bump } from '../observe/tally.ts';
import { listenOn } from './ports.ts';
import type { Address, Listening } from './settings.ts';

const COLLECT_EVERY_MS = 1000;
/** A stuck worker must not take the metrics down with it. */
const REPORT_WITHIN_MS = 1000;
const HEADERS = {
  'Cache-Control': 'no-store',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
};

export interface AdminHost {
  readonly configuration: Configuration;
  state(): ServerState;
  /** One for each worker; undefined if it has gone. */
  reports(): Promise<Report | undefined>[];
}

type Page = readonly [status: number, type: string, body: string];

/** `--admin`: a listener of its own, in the primary, through which nothing can be changed. */
export class Admin {
  private readonly seen = new Observatory();
  private readonly server: HttpServer;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly host: AdminHost,
    private readonly clock: Clock,
  ) {
    this.server = createServer(async (incoming, response) => {
      const [status, type, body] = await this.answer(incoming).catch(
        (error): Page => [500, 'text/plain', `${describeError(error)}\n`],
      );
      const contentType = type.includes('charset') ? type : `${type}; charset=utf-8`;
      response
        .writeHead(status, { ...HEADERS, 'Content-Type': contentType, ...(status === 405 && { Allow: 'GET, HEAD' }) })
        .end(body);
    });
  }

  async listen(address: Address): Promise<Listening> {
    const port = await listenOn(this.server, address);
    this.collectLater();
    return { host: address.host, port, secure: false };
  }

  /** For a flush that no worker received. */
  countFlush(event: FlushEvent): void {
    this.seen.countFlushes([{ ...event, at: this.clock.now() }]);
  }

  /** For a connection that never reached a worker. */
  countRefusedConnection(): void {
    bump(this.seen.dropped, 'limit');
  }

  close(): void {
    this.cancelTimer?.();
    this.server.close().closeAllConnections();
  }

  private async answer({ method, url = '' }: IncomingMessage): Promise<Page> {
    if (method !== 'GET' && method !== 'HEAD') return [405, 'text/plain', 'This listener is read-only.\n'];
    const [path, query] = url.split(/\?(.*)/s);
    switch (path) {
      case '/healthz':
        return [200, 'text/plain', 'ok\n'];
      case '/readyz':
        return this.host.state().ready ? [200, 'text/plain', 'ready\n'] : [503, 'text/plain', 'not ready\n'];
      case '/metrics': {
        const { formatMetrics, METRICS_TYPE } = await import('../observe/metrics.ts');
        await this.collect();
        return [200, METRICS_TYPE, await formatMetrics(this.seen, this.host.state())];
      }
      case '/':
        return [200, 'text/html', MARKUP];
      case '/status.css':
        return [200, 'text/css', STYLES];
      case '/status.js':
        return [200, 'text/javascript', SCRIPT];
      case '/status.json':
        // Between the collections of the timer, which keep the chart's seconds even.
        if (this.seen.workers === 0) await this.collect();
        return [200, 'application/json', JSON.stringify(statusOf(this.seen, this.host.state(), this.clock.now()))];
      case '/explain': {
        const explanation = await explain(
          this.host.configuration,
          { url: new URLSearchParams(query).get('url') ?? '/' },
          this.clock,
        );
        const shorten = (file: string): string =>
          /\.(?:any|farm|conf|vhost|rules)$/.test(file) ? basename(file) : file;
        return [200, 'application/json', JSON.stringify({ ...explanation, story: storyOf(explanation, shorten) })];
      }
      default:
        return [404, 'text/plain', 'Not found. Try /, /healthz, /readyz or /metrics.\n'];
    }
  }

  private collectLater(): void {
    // Just before each second ends, so that its requests are counted in it.
    this.cancelTimer = this.clock.after(COLLECT_EVERY_MS - ((this.clock.now() + 100) % COLLECT_EVERY_MS), () => {
      this.collectLater();
      void this.collect();
    });
  }

  private async collect(): Promise<void> {
    const reports = await Promise.all(
      this.host.reports().map(async (coming) => {
        const report = await within(this.clock, REPORT_WITHIN_MS, coming);
        if (!report) void coming.then((late) => late && this.seen.count(late));
        return report ?? [];
      }),
    );
    this.seen.absorb(reports.flat(), this.clock.now());
  }
}
