import { request } from 'undici';
import type { Argv } from 'yargs';
import { describeError } from '../base/errors.ts';
import { parseOrder } from '../cache/flush/plan.ts';
import { printable, textToBytes } from '../http/escape.ts';
import { type DryRun, dryRun } from '../inspect/dry-run.ts';
import { CONFIG_FLAGS, loadOptionsOf, loadOrComplain } from './config-flags.ts';
import { repeatable, text, toggle, type Values, withFlags } from './flags.ts';
import { parseHeader, UsageError } from './values.ts';

const ANSWER_WITHIN_MS = 120_000;

const FLAGS = {
  action: text('Activate (default), Deactivate, Delete or Test'),
  'resource-only': toggle('Delete the files, and touch no statfile'),
  refetch: repeatable('A URL to fetch again at once'),
  header: { ...repeatable("A request header, such as 'Host: flush'"), alias: 'H' },
  'dry-run': toggle('Send nothing; list what would happen. Needs --config'),
  config: text("The server's configuration, for --dry-run"),
  ...CONFIG_FLAGS,
} as const;

type Flags = Values<typeof FLAGS> & { 'server-url': string; handle: string[] };
type Header = [name: string, value: string];

function endpointOf(server: string): string {
  const written = server.includes('://') ? server : `http://${server}`;
  const url = URL.canParse(written) ? new URL(written) : undefined;
  if (!url || !/^https?:$/.test(url.protocol))
    throw new UsageError(`"${server}" is not the URL of a server, such as http://localhost:8080`);
  return url.origin + (url.pathname === '/' ? '/dispatcher/invalidate.cache' : url.pathname);
}

function headersFor(handle: string, flags: Flags): Header[] {
  const order = parseOrder(flags.action ?? 'Activate', textToBytes(handle), undefined);
  if ('problem' in order) throw new UsageError(`cannot flush "${handle}": ${order.problem}`);
  const scope: Header[] = flags['resource-only'] ? [['CQ-Action-Scope', 'ResourceOnly']] : [];
  return [
    ['CQ-Action', order.action],
    ['CQ-Handle', handle],
    ['CQ-Path', handle],
    ...scope,
    ...(flags.header ?? []).map(parseHeader),
  ];
}

function formatDryRun(handle: string, { farm, deleted, kept, touched, outdated }: DryRun): string {
  const lists = { delete: deleted, 'keep until fetched again': kept, touch: touched, 'outdate by tag': outdated };
  const lines = Object.entries(lists).flatMap(([verb, items]) => items.map((item) => `  ${verb} ${printable(item)}\n`));
  return `A flush of ${printable(handle)} in farm ${farm} would${lines.length > 0 ? ':' : ' change nothing.'}\n${lines.join('')}`;
}

async function send(
  url: string,
  handle: string,
  headers: readonly Header[],
  refetch: readonly string[],
): Promise<void> {
  const type: Header = ['Content-Type', refetch.length > 0 ? 'text/plain' : 'application/octet-stream'];
  const options = {
    method: 'POST',
    headers: [...headers, type].flat().map(textToBytes),
    body: refetch.join('\n'),
    headersTimeout: ANSWER_WITHIN_MS,
    reset: true,
  };
  const { statusCode, body } = await request(url, options).catch((error) => {
    throw new Error(`cannot reach ${url}: ${describeError(error)}`);
  });
  await body.dump();
  const hint = statusCode === 403 ? ': is this address in /allowedClients?' : '';
  process.stdout.write(
    `${printable(handle)}: ${statusCode === 200 ? 'flushed' : `failed with ${statusCode}${hint}`}\n`,
  );
  if (statusCode !== 200) process.exitCode = 1;
}

async function flush(flags: Flags): Promise<void> {
  const url = endpointOf(flags['server-url']);
  const { refetch = [] } = flags;
  const orders = flags.handle.map((handle) => ({ handle, headers: headersFor(handle, flags) }));
  if (!flags['dry-run']) {
    for (const { handle, headers } of orders) await send(url, handle, headers, refetch);
    return;
  }
  if (flags.config === undefined)
    throw new UsageError('--dry-run needs --config, the configuration that the server runs');
  const configuration = loadOrComplain(flags.config, await loadOptionsOf(flags), 'errors');
  if (!configuration) return;
  for (const { handle, headers } of orders) {
    process.stdout.write(formatDryRun(handle, await dryRun(configuration, { url, method: 'POST', headers }, refetch)));
  }
}

export function addFlush(cli: Argv): void {
  cli.command(
    'flush <server-url> <handle..>',
    'Send a flush to dispatchd or Dispatcher',
    (parser) =>
      withFlags(
        parser
          .positional('server-url', { type: 'string', demandOption: true, describe: 'Such as http://localhost:8080' })
          .positional('handle', {
            type: 'string',
            array: true,
            demandOption: true,
            describe: 'Content paths, without extension',
          }),
        FLAGS,
      )
        .example(
          '$0 flush http://localhost:8080 /content/site/en --refetch /content/site/en.html',
          'Flush a page, and warm it',
        )
        .example(
          '$0 flush http://localhost:8080 /content/site --action Delete --dry-run --config dispatcher.any',
          'See what would go',
        ),
    (flags) => flush(flags),
  );
}
