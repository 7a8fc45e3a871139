import { resolve } from 'node:path';
import type { DispatcherConfig } from '../config/any/model.ts';
import { type Diagnostic, Diagnostics } from '../config/diagnostics.ts';
import { ConfigFiles, type Snapshot } from '../config/files.ts';
import { type ReadOptions, readConfiguration } from '../config/read.ts';
import { Sources } from '../config/sources.ts';
import { type Settings, Variables } from '../config/variables.ts';
import { compileSite, type SiteConfig } from '../site/compile.ts';

export interface LoadOptions extends ReadOptions {
  /** As `-D NAME=VALUE`. */
  readonly defines?: Settings;
  /** By default the process's. */
  readonly environment?: Settings;
}

/** All that is needed to compile the same configuration again, in another process. */
export interface Origin {
  readonly path: string;
  readonly options: LoadOptions;
  readonly snapshot: Snapshot;
}

export interface Configuration {
  readonly origin: Origin;
  readonly dispatchers: readonly DispatcherConfig[];
  /** The Apache layer, if there is one. */
  readonly site: SiteConfig | undefined;
}

export interface Loaded {
  /** Undefined if there was an error. */
  readonly configuration: Configuration | undefined;
  readonly diagnostics: readonly Diagnostic[];
  readonly origin: Origin;
}

/** The one loader behind every command. It reports problems as diagnostics, and never throws. */
export function load(entry: string, options: LoadOptions = {}, snapshot?: Snapshot): Loaded {
  const path = resolve(entry);
  const diagnostics = new Diagnostics();
  const files = new ConfigFiles(snapshot);
  const variables = new Variables(options.defines ?? {}, options.environment ?? process.env);
  const context = { diagnostics, variables, sources: new Sources(files, diagnostics) };
  const { httpd, dispatchers } = readConfiguration(path, context, options);
  const site =
    httpd && compileSite({ httpd, dispatchers, diagnostics, variables, files, cacheRoot: options.cacheRoot });
  const origin = { path, options, snapshot: files.snapshot };
  const configuration =
    diagnostics.errorCount > 0 ? undefined : { origin, dispatchers: [...dispatchers.values()], site };
  return { configuration, diagnostics: diagnostics.list, origin };
}
