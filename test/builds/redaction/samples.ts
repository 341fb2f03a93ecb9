/* The tokens are put together here, so that no scanner of this repository takes them for real ones. */

const random = (length) => 'a1B2c3D4e5F6g7H8i9J0kLmNoPqRsTuVwXyZ'.repeat(10).slice(0, length);
export const JWT = `eyJ${random(30)}.eyJ${random(300)}-_x.${random(40)}-${random(20)}`;
export const GITHUB_TOKEN = `ghp_${random(36)}`;
export const APP_TOKEN = `ghs_123456_${JWT}`;

const TOKENS = [
  GITHUB_TOKEN,
  APP_TOKEN,
  JWT,
  `ghs_${random(36)}`,
  `github_pat_${random(22)}_${random(59)}`,
  `kiln_0a1b2c3d_${'0f'.repeat(16)}`,
  `glpat-${random(20)}`,
  `xoxb-1234567890-${random(24)}`,
  `npm_${random(36)}`,
  `AIza${random(35)}`,
  `sk-ant-api03-${random(80)}`,
  `AKIA${random(16).toUpperCase()}`,
];

/** Each text has its secrets between « and ». */
export const WITH_SECRETS = [
  ...TOKENS.flatMap((token) => [`«${token}»`, `-«${token}» was used.`, `It is «${token}».`]),
  `q=%20ghp_«${random(36)}»`,
  'curl -H "Authorization: Bearer «abc.def-123456»" x',
  'Authorization: Basic «dXNlcjpwYXNz»',
  'git clone https://«me:p@ss»@git.example/r',
  '--bes_backend=«0123abcd»@kiln.example',
  "--remote_header='x-tenant=«blue»' --client_env=HOME=«/home/me»",
  'exec env - GITHUB_TOKEN=«hunter2» PWD=/proc/self/cwd gcc',
  'PGPASSWORD=«swordfish» psql',
  'POSTGRES_PASSWORD=«password» DB_PASS=«1234»',
  'export API_KEY=«"two words"»; make',
  "TOKEN=«'never closed»",
  'SECRET_KEY_BASE=«swordfish» STRIPE_KEY=«swordfish» -DAPI_KEY=«swordfish»',
  'PASSWORD=«Tr(ub4dor&3» PASSWORD=«[x9kd83jf]» PASSWORD=«pässwörd-à-moi»',
  'login --password=«swordfish» --token=«abc» --pass=«swordfish»',
  '//registry.example/:_authToken=«swordfish»',
  'Login(user=ann, password=«swordfish») Login(password=«correct_horse») token=«swordfish,» again',
  'connect(api_key=«"swordfish"», password=«hunter2»)',
  'GET /a?access_token=«swordfish»&page=2',
  `key=«hunter2» key=«${random(32)}» TOKEN_FILE=«${random(32)}»`,
  'key=«swordfish» --auth_key=«red-fox» api_key_prod=«red-fox» token_value=«red-fox» --bind_pass=«red-fox»',
  `REMOTE_CACHE_TOKEN=«hunter2» group_token=«red-fox» CACHE_PASS=«red-fox» COSMOS_PRIMARY_KEY=«${random(32)}»`,
  'DB_PASSWORD_TEST=«hunter2» AUTH_CODE=«hunter2» NUGETAPIKEY=«hunter2» BASICAUTH=«ann:pw»',
  'user=ann,token=«swordfish» logged in, token=«swordfish» too',
  `CREDENTIALS=«'{"ann":"swordfish"}'»`,
  'Server=db;Pwd=«swordfish»',
  'authorization=«Bearer hunter2»',
  '{"password": «"hunter2"», "user": "ann12345"}',
  `aws_secret_access_key = «${random(40)}»`,
  `-----BEGIN RSA PRIVATE KEY-----«\n${random(64)}\n${random(20)}==»\n-----END RSA PRIVATE KEY-----`,
];

export const ORDINARY = [
  'sorted(xs, key=len)',
  'tokenizer=bert-base',
  'MAX_TOKENS=100',
  'max_tokens=1000000 num_tokens=4096 TOKEN_LIMIT=250000 eos_token=</s> TOKENIZERS_PARALLELISM=false',
  '--tokenizer=Qwen2.5-7B-Instruct --tokenizer_path=/models/llama3/tokenizer.json',
  'xs.sort(key=lambda x: x[0])',
  'sorted(xs, key=priority) sorted(xs,key=priority) Grouper(key="category") tokens=12345678',
  'TOKEN="$(cat file)" token="{token}" TOKEN="<REDACTED>"',
  'max(rows, key=operator.itemgetter(1))',
  'Column(Integer, primary_key=True) sort_key=created_at cache_key=3f2a9c41d07be65a key=user_id key=float32',
  'connect(user=user, password=password, token=tok)',
  'Client(api_key=os.environ["KEY"], auth=auth, token=self.token, secret=args.secret)',
  '    password=password, cookies=merged_cookies, tokentype=Name.Function)',
  'expected KEY=VALUE, got token=EOF',
  '   12 |   token=lexer.next_token();',
  'if (token==END || key==0) password=read_password(stdin);',
  'tokens.map(token=>token.text)',
  'printf("token=%s\\n", t); log("password=" + hidden)',
  'error: unexpected token: identifier123; password: required; token = next_token',
  'test_login[token=expired] PASSED test_keys[key=a-value=b] TestAuth/password=empty',
  '//auth:token_test PASSED in 0.1s; //a:ghs_token_is_hidden_in_the_log',
  'test_highs_and_lows_of_a_very_long_name npm_config_cache=/tmp/npm hf_hub_download',
  '--experimental_credential_helper=/usr/bin/helper --google_credentials=/etc/ci/account.json',
  '--google_default_credentials=true --auth=none --token_file=token.txt -fpass-plugin=lib.so --passes=inline',
  'GITHUB_TOKEN=$GITHUB_TOKEN NPM_TOKEN=$(cat file) PASSWORD=*** TOKEN= TOKEN=<REDACTED>',
  'PATH=/bin PWD=/proc/self/cwd AUTHOR=ann KEYBOARD=us bypass=on pass=10, fail=2 key=[1]',
  'SSH_AUTH_SOCK=/tmp/agent.1 PUBLIC_KEY=id.pub',
  'Bearer authentication failed for https://git.example/r@main',
  'expected -----BEGIN PRIVATE KEY----- at the start of the file',
];

export const toPlain = (sample) => sample.replace(/[«»]/g, '');
export const toRedacted = (sample) => sample.replace(/«[^»]*»/g, '<REDACTED>');
