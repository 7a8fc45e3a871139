// The Apache files that Adobe's cloud puts around a project, for a project that leaves them out. They are our own
// wording of that behaviour.

const apacheSection = (name: string, argument: string, ...lines: string[]): string =>
  [
    `<${name} ${argument}>`,
    ...lines
      .join('\n')
      .split('\n')
      .map((line) => `  ${line}`),
    `</${name}>`,
  ].join('\n');
const ifDefined = (name: string, ...lines: string[]): string => apacheSection('IfDefine', name, ...lines);
const variable = (name: string): string => `\${${name}}`;

const RENDER = `http://${variable('AEM_HOST')}:${variable('AEM_PORT')}`;
const NO_REWRITE = 'RewriteEngine Off';
const pastTheFilter = (pattern: string): string =>
  apacheSection('LocationMatch', pattern, NO_REWRITE, `ProxyPassMatch ${RENDER}`);
const probe = (path: string, target: string): string =>
  apacheSection(
    'Location',
    path,
    NO_REWRITE,
    'Require all granted',
    'Satisfy any',
    `ProxyPass ${RENDER}/system/probes/${target}`,
  );

function commerce(define: string, endpoint: string, pattern: string): string {
  const url = variable(endpoint);
  return ifDefined(
    define,
    ifDefined(
      'HTTP_EGRESS_PROXY',
      `ProxyRemote ${url} http://${variable('AEM_HTTP_PROXY_HOST')}:${variable('AEM_HTTP_PROXY_PORT')}`,
    ),
    apacheSection(
      'LocationMatch',
      pattern,
      NO_REWRITE,
      // A group that is always empty keeps the path from being appended.
      `ProxyPassMatch ${url}$9`,
      `ProxyPassReverse ${url}`,
      'SetEnvIfNoCase Cookie "(?:^| )aep-segments-membership=([^;]*)" SEGMENTS=$1',
      'RequestHeader set aep-segments-membership %{SEGMENTS}e env=SEGMENTS',
    ),
  );
}

const TO_THE_RENDER = [
  probe('/systemready', 'health'),
  probe('/system/probes/health', 'health'),
  probe('/system/probes/ready', 'ready'),
  ifDefined(
    '!CACHE_GRAPHQL_PERSISTED_QUERIES',
    apacheSection('LocationMatch', '^/graphql/execute\\.json/', `ProxyPassMatch ${RENDER} nocanon`),
  ),
  pastTheFilter('^/adobe/dynamicmedia/deliver/'),
  ifDefined('ENVIRONMENT_DEV', pastTheFilter('/crx/(de|server)/'), pastTheFilter('/content/test-site/')),
  ifDefined('ENVIRONMENT_STAGE', pastTheFilter('/content/test-site/')),
];

const LOG_FORMAT = `%t \\"%m %{dispatcher:uri}e%q %H\\" %{dispatcher:status}e %{dispatcher:cache}e [%{dispatcher:backend}e] %{ms}Tms \\"%{Host}i\\"`;

/** `conf.d/dispatcher_vhost.conf`. Without a render's address, what would be proxied to it goes to the farm. */
export function serverConfig(knowsRender: boolean): string {
  const testHost = (type: string): string => ifDefined(`ENVIRONMENT_${type}`, pastTheFilter('/'));
  return [
    'ServerName dispatcher',
    'Include conf.d/variables/default.vars',
    'IncludeOptional conf.d/variables/global.vars',
    'DispatcherConfig conf.dispatcher.d/dispatcher.any',
    'DispatcherUseProcessedURL On',
    'DispatcherRestrictUncacheableContent On',
    `DispatcherUseForwardedHost ${variable('FORWARDED_HOST_SETTING')}`,
    `LogLevel dispatcher_module:${variable('DISP_LOG_LEVEL')} rewrite_module:${variable('REWRITE_LOG_LEVEL')}`,
    `LogFormat "${LOG_FORMAT}" dispatcher`,
    ifDefined('LOG_X_REQUEST_ID', `LogFormat "${LOG_FORMAT} \\"%{x-request-id}i\\"" dispatcher`),
    `CustomLog logs/dispatcher.log dispatcher "expr=%{HANDLER} == 'dispatcher-handler'"`,
    ifDefined(
      '!DISABLE_DEFAULT_CACHING',
      'ExpiresActive On',
      `ExpiresByType text/html A${variable('EXPIRATION_TIME')}`,
      'Header unset Age',
    ),
    'Alias /system/probes/live probes/live-status.json',
    'Alias /system/probes/start probes/startup-status.json',
    apacheSection('Location', '/system/probes', NO_REWRITE),
    apacheSection('Directory', '/etc/httpd/probes', 'SetHandler default-handler', 'Require all granted'),
    ...(knowsRender ? TO_THE_RENDER : []),
    ifDefined(
      'FRONTEND_SUPPORT',
      apacheSection(
        'LocationMatch',
        '/libs/cq/frontend-static',
        'RewriteRule /libs/cq/frontend-static(/[^.].*)$ %{env:FRONTEND_URI_PREFIX}$1?%{env:FRONTEND_URI_SUFFIX} [P,L]',
      ),
    ),
    commerce('COMMERCE', 'COMMERCE_ENDPOINT', '/api/graphql(/default)?$'),
    ...[2, 3, 4, 5].map((n) =>
      commerce(`COMMERCE_ENDPOINT_${n}`, `AEM_COMMERCE_ENDPOINT_${n}`, `/api/graphql/endpoint-${n}$`),
    ),
    apacheSection(
      'VirtualHost',
      '*:80',
      'ServerName test.proxy',
      'AllowEncodedSlashes NoDecode',
      'Header add X-Vhost test.proxy',
      ...(knowsRender ? ['DEV', 'STAGE'].map(testHost) : []),
      ifDefined('ENVIRONMENT_PROD', 'RewriteEngine On', 'RewriteRule ^ - [F]'),
    ),
    'Include conf.d/enabled_vhosts/*.vhost',
    apacheSection(
      'VirtualHost',
      '*:80',
      'ServerName unmatched-host-catch-all',
      'ServerAlias *',
      'DocumentRoot /var/www/localhost/htdocs',
      'Header always add X-Vhost catch-all',
      'RewriteEngine On',
      'RewriteRule ^ /index.html [PT]',
    ),
  ].join('\n');
}

const DEFAULT_VHOST = [
  'IncludeOptional conf.d/variables/custom.vars',
  apacheSection(
    'VirtualHost',
    '*:80',
    'ServerName publish',
    'ServerAlias *',
    `DocumentRoot "${variable('DOCROOT')}"`,
    'AllowEncodedSlashes NoDecode',
    'Header add X-Vhost publish',
    apacheSection(
      'Directory',
      '/',
      'SetHandler dispatcher-handler',
      'DirectorySlash Off',
      'SetOutputFilter DEFLATE',
      'SetEnvIfNoCase Request_URI \\.(?:gif|jpe?g|png)$ no-gzip',
      'Header always append X-Frame-Options SAMEORIGIN',
    ),
    apacheSection('Directory', `"${variable('DOCROOT')}"`, 'Require all granted'),
    'RewriteEngine On',
    'Include conf.d/rewrites/rewrite.rules',
    'RewriteRule ^/?$ /index.html [PT]',
  ),
].join('\n');

const DEFAULT_REWRITES = String.raw`# X-Forwarded-For must start with an address.
RewriteCond %{HTTP:X-Forwarded-For} !^(?:$|\d{1,3}\.\d{1,3}\.\d{1,3}\.\d{1,3}|[\da-f]{0,4}:[\da-f]{0,4}:) [NC]
RewriteRule ^ - [F]
# Scanners that look for WordPress.
RewriteRule xmlrpc.php - [F]
RewriteRule wp-login - [F,NC]
RewriteCond %{HTTP_USER_AGENT} wordpress [NC]
RewriteRule ^ - [F]
# A persisted query can be cached only under a name with an extension.
RewriteRule ^(/graphql/execute.json.*)$ $1;.json [PT]`;

/** By their paths in the project. */
export const CLOUD_APACHE_FILES: Readonly<Record<string, string>> = {
  'conf.d/available_vhosts/default.vhost': DEFAULT_VHOST,
  'conf.d/enabled_vhosts/vhosts.conf': 'Include conf.d/enabled_vhosts/*.vhost',
  'conf.d/rewrites/default_rewrite.rules': DEFAULT_REWRITES,
  'probes/live-status.json': '{"status":"ok"}\n',
  'probes/startup-status.json': '{"status":"ok"}\n',
};
