import { createServer, type Server as HttpServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { basename } from 'node:path';
import { type Clock, within } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { FlushEvent } from '../farm/farm.ts';
import { withForwardedProto } from '../inspect/ask/offline.ts';
import { explainRequest } from '../inspect/explain/explain.ts';
import { explanationLines } from '../inspect/explain/explanation-lines.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import { type ServerState, ServerStats } from '../observe/server-stats.ts';
import { statusOf } from '../observe/status.ts';
import { MARKUP, STYLES } from '../observe/status-page/markup.ts';
import { SCRIPT } from '../observe/status-page/script.ts';
import { readUplot } from '../observe/status-page/uplot.ts';
import type { TailFilter } from '../observe/tail.ts';
import type { Report } from '../observe/worker-stats.ts';
import { increment } from '../observe/worker-stats.ts';
import { listenOn } from './ports.ts';
import type { ListenAddress, Listening } from './settings.ts';
import { TailSubscribers } from './tail-subscribers.ts';

const COLLECT_EVERY_MS = 1000;
/** A stuck worker must not take the metrics down with it. */
const REPORT_WITHIN_MS = 1000;
const HEADERS = {
  'Cache-Control': 'no-store',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
};

export interface AdminContext {
  readonly configuration: CompiledConfiguration;
  state(): ServerState;
  /** One for each worker; undefined if it has gone. */
  reports(filters: readonly TailFilter[]): Promise<Report | undefined>[];
}

type AdminResponse = readonly [status: number, type: string, body: string];

/** `--admin`: a listener of its own, in the primary, through which nothing can be changed. */
export class Admin {
  private readonly seen = new ServerStats();
  private readonly tails = new TailSubscribers();
  private readonly server: HttpServer;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly context: AdminContext,
    private readonly clock: Clock,
  ) {
    this.server = createServer(async (incoming, response) => {
      if (incoming.method === 'GET' && /^\/requests(?:\?|$)/.test(incoming.url ?? ''))
        return this.follow(incoming, response);
      const [status, type, body] = await this.answer(incoming).catch(
        (error): AdminResponse => [500, 'text/plain', `${describeError(error)}\n`],
      );
      const contentType = type.includes('charset') ? type : `${type}; charset=utf-8`;
      response
        .writeHead(status, { ...HEADERS, 'Content-Type': contentType, ...(status === 405 && { Allow: 'GET, HEAD' }) })
        .end(body);
    });
  }

  async listen(address: ListenAddress): Promise<Listening> {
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
    increment(this.seen.dropped, 'limit');
  }

  takeLastReport(report: Report): void {
    this.tails.deliver(report);
    this.seen.count(report);
  }

  close(): void {
    this.cancelTimer?.();
    this.tails.end();
    this.server.close().closeAllConnections();
  }

  private async follow({ url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      this.tails.add(new URLSearchParams(url.replace(/^[^?]*/, '')), response);
    } catch (error) {
      response
        .writeHead(400, { ...HEADERS, 'Content-Type': 'text/plain; charset=utf-8' })
        .end(`${describeError(error)}\n`);
      return;
    }
    response.writeHead(200, { ...HEADERS, 'Content-Type': 'application/x-ndjson' });
    // The head leaves once the workers have the filter, so no later request is missed.
    await this.collect();
    response.flushHeaders();
  }

  private async answer({ method, url = '' }: IncomingMessage): Promise<AdminResponse> {
    const [path, query] = url.split(/\?(.*)/s);
    // HAProxy's health check sends OPTIONS unless it is given a method.
    const isProbe = method === 'OPTIONS' && (path === '/healthz' || path === '/readyz');
    if (method !== 'GET' && method !== 'HEAD' && !isProbe) return [405, 'text/plain', 'This listener is read-only.\n'];
    switch (path) {
      case '/healthz':
        return [200, 'text/plain', 'ok\n'];
      case '/readyz':
        return this.context.state().ready ? [200, 'text/plain', 'ready\n'] : [503, 'text/plain', 'not ready\n'];
      case '/metrics': {
        const { formatMetrics, METRICS_TYPE } = await import('../observe/metrics.ts');
        await this.collect();
        return [200, METRICS_TYPE, await formatMetrics(this.seen, this.context.state())];
      }
      case '/':
        return [200, 'text/html', MARKUP];
      case '/status.css':
        return [200, 'text/css', STYLES];
      case '/status.js':
        return [200, 'text/javascript', SCRIPT];
      case '/uplot.js':
        return [200, 'text/javascript', readUplot('script')];
      case '/uplot.css':
        return [200, 'text/css', readUplot('styles')];
      case '/status.json':
        // A timer collects the figures, so that the chart's seconds are even. Before its first result they are
        // collected here.
        if (this.seen.workers === 0) await this.collect();
        return [
          200,
          'application/json',
          JSON.stringify(
            statusOf(
              this.seen,
              this.context.state(),
              this.clock.now(),
              Number(new URLSearchParams(query).get('since')),
            ),
          ),
        ];
      case '/explain': {
        const question = withForwardedProto({ url: new URLSearchParams(query).get('url') ?? '/' });
        const explanation = await explainRequest(this.context.configuration, question, this.clock);
        const shorten = (file: string): string =>
          /\.(?:any|farm|conf|vhost|rules)$/.test(file) ? basename(file) : file;
        return [
          200,
          'application/json',
          JSON.stringify({ ...explanation, story: explanationLines(explanation, shorten) }),
        ];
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
      this.context.reports(this.tails.filters).map(async (coming) => {
        const report = await within(this.clock, REPORT_WITHIN_MS, coming);
        void coming.then((each) => each && this.tails.deliver(each));
        if (!report) void coming.then((late) => late && this.seen.count(late));
        return report ?? [];
      }),
    );
    this.seen.absorb(reports.flat(), this.clock.now());
  }
}
