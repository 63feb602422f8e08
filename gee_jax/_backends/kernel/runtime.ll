; What stands between XLA and a kernel: the handlers of two custom calls, the table of loaded
; kernels, and the threads. It is LLVM assembly so that no C compiler is needed.
; runtime.py fills in the names that start with a dollar sign.

; From xla/ffi/api/c_api.h. Each starts with its size and a pointer to extensions.
%List = type {i64, ptr, i64, ptr, ptr}                            ; count, types, items
%Attributes = type {i64, ptr, i64, ptr, ptr, ptr}                 ; count, types, names, values
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List, %Attributes} ; api, context, stage, ...
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}                     ; dtype, data, rank, shape
%Metadata = type {i64, i64, ptr, i32, i32, i32}                   ; major, minor, traits
%NewError = type {i64, ptr, ptr, i32}                             ; message, code
%Schedule = type {i64, ptr, ptr, ptr, ptr}                        ; context, task, data

; The call's one attribute starts with this, and the kernel's object code follows.
; 0, 1: a hash of that code; 2: rows; 3: lanes; 4: threads; 5, 6: bytes of workspace and of stack
%Header = type {i64, i64, i64, i64, i64, i64, i64}
; 0, 1: the hash; 2: the function; 3: calls that are running it; 4: when it was last used
%Entry = type {i64, i64, ptr, i64, i64}
; One call. A helper may start after the call has ended, so the last one to leave frees it.
; 0: header; 1: function; 2: rows handed out; 3: helpers at work, with the sign bit set once no
; more may join; 4: references; 5: stops before the call; 6: pointers to the arrays
%Job = type {%Header, ptr, i64, i64, i64, i32, [0 x ptr]}
; One thread's share. A kernel compares the first two fields in every loop, and returns if they differ.
; 0: the count of stops; 1: stops before the call; 2: job; 3, 4: its next row, and the end of its
; rows; 5: workspace
%Worker = type {ptr, i32, ptr, i64, i64, ptr}

@table = internal global [$entries x %Entry] zeroinitializer
@lock = internal global i32 0
@clock = internal global i64 0

; The bytes of each of XLA's dtypes, by its number.
@item_sizes = private constant [19 x i8] c"\00\01\01\02\04\08\01\02\04\08\02\04\08\00\00\08\02\00\10"
@interrupted_text = private constant [34 x i8] c"gee-jax: the solve is interrupted\00"
@no_memory_text = private constant [39 x i8] c"gee-jax: no memory for a kernel's work\00"
@not_loaded_text = private constant [36 x i8] c"gee-jax: a kernel cannot be loaded.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare ptr @memset(ptr, i32, i64)
declare i32 @sched_yield()
declare i32 @usleep(i32)
declare void @"gee_jax.load"(ptr, i64)
declare void @"gee_jax.install_relays"()
declare i64 @"gee_jax.PyOS_getsig"(i32)

; Ctrl-C. ctrl_c.py explains it, and owns the flags.

; See that the relays are in place. Returns the count of stops that a call which starts now may ignore.
define internal i32 @listen() {
  %for_int = call i64 @"gee_jax.PyOS_getsig"(i32 $sigint)
  %for_term = call i64 @"gee_jax.PyOS_getsig"(i32 $sigterm)
  %first = insertelement <2 x i64> poison, i64 %for_int, i32 0
  %handlers = insertelement <2 x i64> %first, i64 %for_term, i32 1
  %both = bitcast <2 x i64> %handlers to i128
  %installed = load i128, ptr $installed, align 8
  %same = icmp eq i128 %both, %installed
  br i1 %same, label %done, label %install
install:
  call void @"gee_jax.install_relays"()
  br label %done
done:
  %stops = load atomic i32, ptr $stops seq_cst, align 4
  %unanswered = load atomic i32, ptr $unanswered seq_cst, align 4
  ; After an unanswered stop this differs from `stops`, so the call stops at once.
  %count = sub i32 %stops, %unanswered
  ret i32 %count
}

; The result of a call that was stopped. An error, with XLA's code CANCELLED, ends XLA's whole
; program. But Python would raise it in place of KeyboardInterrupt, so at first there is none.
define internal ptr @stopped(ptr %frame) {
  %unanswered = load atomic i32, ptr $unanswered seq_cst, align 4
  %fails = icmp ne i32 %unanswered, 1
  br i1 %fails, label %fail, label %done
fail:
  %error = call ptr @new_error(ptr %frame, i32 1, ptr @interrupted_text)
  ret ptr %error
done:
  store atomic i32 1, ptr $under_way seq_cst, align 4
  ret ptr null
}

; The table of loaded kernels. It is only a cache: each call carries its kernel's code.

define internal void @take_lock() {
entry:
  br label %try
try:
  %held = atomicrmw xchg ptr @lock, i32 1 acquire
  %free = icmp eq i32 %held, 0
  br i1 %free, label %done, label %wait
wait:
  call i32 @sched_yield()
  br label %try
done:
  ret void
}

define internal void @touch(ptr %entry) {
  %now = atomicrmw add ptr @clock, i64 1 monotonic
  %later = add i64 %now, 1
  %used = getelementptr %Entry, ptr %entry, i32 0, i32 4
  store i64 %later, ptr %used
  ret void
}

; The entry with this hash, with one more call counted as running it; or null.
define internal ptr @find(ptr %header) {
entry:
  %hash = load i128, ptr %header, align 1
  call void @take_lock()
  br label %look
look:
  %i = phi i64 [0, %entry], [%next, %go_on]
  %candidate = getelementptr %Entry, ptr @table, i64 %i
  %own = load i128, ptr %candidate, align 8
  %same = icmp eq i128 %own, %hash
  br i1 %same, label %found, label %go_on
go_on:
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, $entries
  br i1 %more, label %look, label %done
found:
  %calls = getelementptr %Entry, ptr %candidate, i32 0, i32 3
  atomicrmw add ptr %calls, i64 1 seq_cst
  call void @touch(ptr %candidate)
  br label %done
done:
  %result = phi ptr [null, %go_on], [%candidate, %found]
  store atomic i32 0, ptr @lock release, align 4
  ret ptr %result
}

; Enter a kernel in place of the one that has been idle longest. Returns that place, or -1.
define i64 @enter(ptr %header, ptr %function) {
entry:
  call void @take_lock()
  br label %look
look:
  %i = phi i64 [0, %entry], [%next, %look]
  %best = phi i64 [-1, %entry], [%new_best, %look]
  %oldest = phi i64 [-1, %entry], [%new_oldest, %look]
  %calls_field = getelementptr %Entry, ptr @table, i64 %i, i32 3
  %calls = load atomic i64, ptr %calls_field seq_cst, align 8
  %used_field = getelementptr %Entry, ptr @table, i64 %i, i32 4
  %used = load i64, ptr %used_field
  %idle = icmp eq i64 %calls, 0
  %older = icmp ult i64 %used, %oldest
  %better = and i1 %idle, %older
  %new_best = select i1 %better, i64 %i, i64 %best
  %new_oldest = select i1 %better, i64 %used, i64 %oldest
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, $entries
  br i1 %more, label %look, label %chosen
chosen:
  %any = icmp sge i64 %new_best, 0
  br i1 %any, label %replace, label %done
replace:
  %place = getelementptr %Entry, ptr @table, i64 %new_best
  %hash = load i128, ptr %header, align 1
  store i128 %hash, ptr %place, align 8
  %function_field = getelementptr %Entry, ptr %place, i32 0, i32 2
  store ptr %function, ptr %function_field
  call void @touch(ptr %place)
  br label %done
done:
  store atomic i32 0, ptr @lock release, align 4
  ret i64 %new_best
}

; Threads.

; Call a function on another stack. The allocation makes LLVM reach this frame by its own pointer.
define internal void @on_stack(ptr %top, ptr %function, ptr %argument, i64 %some) noinline "frame-pointer"="all" {
  %pin = alloca i8, i64 %some, align 16
  store volatile i8 0, ptr %pin
  %own = call ptr @llvm.stacksave()
  call void @llvm.stackrestore(ptr %top)
  call void %function(ptr %argument)
  call void @llvm.stackrestore(ptr %own)
  ret void
}

; The worker's next row, or -1. Rows come in runs that shrink towards the end of the batch: long
; ones keep the threads off each other's cache lines, and short ones let them finish together.
define i64 @next_row(ptr %worker) {
entry:
  %next_field = getelementptr %Worker, ptr %worker, i32 0, i32 3
  %end_field = getelementptr %Worker, ptr %worker, i32 0, i32 4
  %next = load i64, ptr %next_field
  %end = load i64, ptr %end_field
  %has = icmp slt i64 %next, %end
  br i1 %has, label %take, label %more
more:
  %job_field = getelementptr %Worker, ptr %worker, i32 0, i32 2
  %job = load ptr, ptr %job_field
  %rows_field = getelementptr %Header, ptr %job, i32 0, i32 2
  %rows = load i64, ptr %rows_field
  %lanes_field = getelementptr %Header, ptr %job, i32 0, i32 3
  %lanes = load i64, ptr %lanes_field
  %threads_field = getelementptr %Header, ptr %job, i32 0, i32 4
  %threads = load i64, ptr %threads_field
  %given_field = getelementptr %Job, ptr %job, i32 0, i32 2
  %given = load atomic i64, ptr %given_field monotonic, align 8
  %left = sub i64 %rows, %given
  %all_lanes = mul i64 %lanes, %threads
  %shares = mul i64 %all_lanes, 8
  %fills = sdiv i64 %left, %shares
  %some = call i64 @llvm.smax(i64 %fills, i64 1)
  %few = call i64 @llvm.smin(i64 %some, i64 16)
  %length = mul i64 %few, %lanes
  %first = atomicrmw add ptr %given_field, i64 %length monotonic
  %past = add i64 %first, %length
  %last = call i64 @llvm.smin(i64 %past, i64 %rows)
  store i64 %last, ptr %end_field
  store i64 %first, ptr %next_field
  %any = icmp slt i64 %first, %last
  br i1 %any, label %take, label %none
take:
  %row = phi i64 [%next, %entry], [%first, %more]
  %following = add i64 %row, 1
  store i64 %following, ptr %next_field
  ret i64 %row
none:
  ret i64 -1
}

define internal void @run_kernel(ptr %worker) {
  %job_field = getelementptr %Worker, ptr %worker, i32 0, i32 2
  %job = load ptr, ptr %job_field
  %workspace_field = getelementptr %Worker, ptr %worker, i32 0, i32 5
  %workspace = load ptr, ptr %workspace_field
  %function_field = getelementptr %Job, ptr %job, i32 0, i32 1
  %function = load ptr, ptr %function_field
  %buffers = getelementptr %Job, ptr %job, i32 0, i32 6
  call void %function(ptr %worker, ptr %workspace, ptr %buffers)
  ret void
}

; Work until no rows are left. The kernel gets a stack of the size that it needs, whatever the
; thread's own is: it grows down from where the workspace starts.
define internal void @work(ptr %job) {
  %worker = alloca %Worker
  %workspace_field = getelementptr %Header, ptr %job, i32 0, i32 5
  %workspace = load i64, ptr %workspace_field
  %stack_field = getelementptr %Header, ptr %job, i32 0, i32 6
  %stack = load i64, ptr %stack_field
  %both = add i64 %workspace, %stack
  %padded = add i64 %both, 64
  %memory = call ptr @malloc(i64 %padded)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %done, label %start
start:
  %unaligned = getelementptr i8, ptr %memory, i64 %stack
  %top = call ptr @llvm.ptrmask(ptr %unaligned, i64 -64)
  %seen_field = getelementptr %Job, ptr %job, i32 0, i32 5
  %seen = load i32, ptr %seen_field
  %w0 = insertvalue %Worker zeroinitializer, ptr $stops, 0
  %w1 = insertvalue %Worker %w0, i32 %seen, 1
  %w2 = insertvalue %Worker %w1, ptr %job, 2
  %w3 = insertvalue %Worker %w2, ptr %top, 5
  store %Worker %w3, ptr %worker
  call void @on_stack(ptr %top, ptr @run_kernel, ptr %worker, i64 16)
  call void @free(ptr %memory)
  br label %done
done:
  ret void
}

define internal void @release(ptr %job) {
  %references = getelementptr %Job, ptr %job, i32 0, i32 4
  %before = atomicrmw sub ptr %references, i64 1 seq_cst
  %last = icmp eq i64 %before, 1
  br i1 %last, label %free, label %done
free:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

; A task for XLA's thread pool. The caller never waits for one to start, as the pool may be busy.
define internal void @help(ptr %job) {
  %helpers = getelementptr %Job, ptr %job, i32 0, i32 3
  %before = atomicrmw add ptr %helpers, i64 1 seq_cst
  %open = icmp sge i64 %before, 0
  br i1 %open, label %work, label %done
work:
  call void @work(ptr %job)
  br label %done
done:
  atomicrmw sub ptr %helpers, i64 1 seq_cst
  call void @release(ptr %job)
  ret void
}

define internal ptr @call_xla(ptr %frame, i64 %function_offset, ptr %arguments) {
  %api_field = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api_field
  %function_field = getelementptr i8, ptr %api, i64 %function_offset
  %function = load ptr, ptr %function_field
  %result = call ptr %function(ptr %arguments)
  ret ptr %result
}

define internal ptr @new_error(ptr %frame, i32 %code, ptr %message) {
  %arguments = alloca %NewError
  %e0 = insertvalue %NewError {i64 28, ptr null, ptr null, i32 0}, ptr %message, 2
  %e1 = insertvalue %NewError %e0, i32 %code, 3
  store %NewError %e1, ptr %arguments
  %error = call ptr @call_xla(ptr %frame, i64 $XLA_FFI_Error_Create, ptr %arguments)
  ret ptr %error
}

define internal void @start_helpers(ptr %frame, ptr %job) {
entry:
  %arguments = alloca %Schedule
  %threads_field = getelementptr %Header, ptr %job, i32 0, i32 4
  %threads = load i64, ptr %threads_field
  %references = getelementptr %Job, ptr %job, i32 0, i32 4
  %context_field = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context_field
  %s0 = insertvalue %Schedule {i64 40, ptr null, ptr null, ptr @help, ptr null}, ptr %context, 2
  %s1 = insertvalue %Schedule %s0, ptr %job, 4
  br label %check
check:
  %i = phi i64 [1, %entry], [%next, %start]
  %more = icmp slt i64 %i, %threads
  br i1 %more, label %start, label %done
start:
  atomicrmw add ptr %references, i64 1 seq_cst
  store %Schedule %s1, ptr %arguments
  %error = call ptr @call_xla(ptr %frame, i64 $XLA_FFI_ThreadPool_Schedule, ptr %arguments)
  %next = add i64 %i, 1
  %started = icmp eq ptr %error, null
  br i1 %started, label %check, label %no_pool
no_pool:
  call void @release(ptr %job)
  %d = insertvalue %Schedule {i64 24, ptr null, ptr null, ptr null, ptr null}, ptr %error, 2
  store %Schedule %d, ptr %arguments
  call ptr @call_xla(ptr %frame, i64 $XLA_FFI_Error_Destroy, ptr %arguments)
  br label %done
done:
  ret void
}

; Helpers mostly end within microseconds of the caller. One with a long last row is slept on.
define internal void @wait_for_helpers(ptr %job) {
entry:
  %helpers = getelementptr %Job, ptr %job, i32 0, i32 3
  atomicrmw or ptr %helpers, i64 -9223372036854775808 seq_cst
  br label %check
check:
  %turns = phi i64 [0, %entry], [%next, %yield], [%next, %sleep]
  %next = add i64 %turns, 1
  %state = load atomic i64, ptr %helpers seq_cst, align 8
  %gone = icmp eq i64 %state, -9223372036854775808
  br i1 %gone, label %done, label %wait
wait:
  %early = icmp ult i64 %turns, 2000
  br i1 %early, label %yield, label %sleep
yield:
  call i32 @sched_yield()
  br label %check
sleep:
  call i32 @usleep(i32 100)
  br label %check
done:
  ret void
}

; The handlers.

; XLA's first call asks which version of its interface a handler was written for.
define internal i1 @answered_metadata(ptr %frame) {
  %extension_field = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension_field
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %check, label %no
check:
  %kind_field = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind_field
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %answer, label %no
answer:
  %metadata_field = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata_field
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store [3 x i32] [i32 $major, i32 $minor, i32 0], ptr %version
  ret i1 true
no:
  ret i1 false
}

; The data of array number i, counting the arguments and then the results.
define internal ptr @data(ptr %frame, i64 %i) {
  %count_field = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 2
  %count = load i64, ptr %count_field
  %is_argument = icmp slt i64 %i, %count
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %list_field = select i1 %is_argument, ptr %arguments, ptr %results
  %list = load ptr, ptr %list_field
  %later = sub i64 %i, %count
  %place = select i1 %is_argument, i64 %i, i64 %later
  %buffer_field = getelementptr ptr, ptr %list, i64 %place
  %buffer = load ptr, ptr %buffer_field
  %data_field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data_field
  ret ptr %data
}

; Set every bit of the results: NaN, and the status of a run that has not ended.
define internal void @spoil_results(ptr %frame) {
entry:
  %results_field = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %results = load %List, ptr %results_field
  %count = extractvalue %List %results, 2
  %list = extractvalue %List %results, 4
  br label %result
result:
  %i = phi i64 [0, %entry], [%next, %fill]
  %buffer_field = getelementptr ptr, ptr %list, i64 %i
  %buffer_pointer = load ptr, ptr %buffer_field
  %buffer = load %Buffer, ptr %buffer_pointer
  %dtype = extractvalue %Buffer %buffer, 2
  %item_field = getelementptr i8, ptr @item_sizes, i32 %dtype
  %item = load i8, ptr %item_field
  %one = zext i8 %item to i64
  %rank = extractvalue %Buffer %buffer, 4
  %shape = extractvalue %Buffer %buffer, 5
  br label %axis
axis:
  %k = phi i64 [0, %result], [%next_k, %axis]
  %bytes = phi i64 [%one, %result], [%more_bytes, %axis]
  %length_field = getelementptr i64, ptr %shape, i64 %k
  %length = load i64, ptr %length_field
  %more_bytes = mul i64 %bytes, %length
  %next_k = add i64 %k, 1
  %more_axes = icmp slt i64 %next_k, %rank
  br i1 %more_axes, label %axis, label %fill
fill:
  %data = extractvalue %Buffer %buffer, 3
  call ptr @memset(ptr %data, i32 255, i64 %more_bytes)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %result, label %done
done:
  ret void
}

define internal ptr @new_job(ptr %frame, ptr %header, ptr %function) {
entry:
  %arguments_field = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 2
  %arguments = load i64, ptr %arguments_field
  %results_field = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 2
  %results = load i64, ptr %results_field
  %count = add i64 %arguments, %results
  %end = getelementptr %Job, ptr null, i32 0, i32 6, i64 %count
  %size = ptrtoint ptr %end to i64
  %job = call ptr @malloc(i64 %size)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %done, label %fill
fill:
  %given = load %Header, ptr %header, align 1
  %seen = call i32 @listen()
  %j0 = insertvalue %Job zeroinitializer, %Header %given, 0
  %j1 = insertvalue %Job %j0, ptr %function, 1
  %j2 = insertvalue %Job %j1, i64 1, 4
  %j3 = insertvalue %Job %j2, i32 %seen, 5
  store %Job %j3, ptr %job
  br label %copy
copy:
  %i = phi i64 [0, %fill], [%next, %copy]
  %data = call ptr @data(ptr %frame, i64 %i)
  %place = getelementptr %Job, ptr %job, i32 0, i32 6, i64 %i
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %done
done:
  ret ptr %job
}

; Run a loaded kernel. The code 8 is XLA's RESOURCE_EXHAUSTED.
define internal ptr @run_job(ptr %frame, ptr %header, ptr %function) {
  %job = call ptr @new_job(ptr %frame, ptr %header, ptr %function)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %no_memory, label %run
run:
  call void @start_helpers(ptr %frame, ptr %job)
  call void @work(ptr %job)
  call void @wait_for_helpers(ptr %job)
  %ended = load %Job, ptr %job
  call void @release(ptr %job)
  %seen = extractvalue %Job %ended, 5
  %stops = load atomic i32, ptr $stops seq_cst, align 4
  %was_stopped = icmp ne i32 %stops, %seen
  br i1 %was_stopped, label %interrupted, label %check
check:
  %rows = extractvalue %Job %ended, 0, 2
  %given = extractvalue %Job %ended, 2
  %complete = icmp sge i64 %given, %rows
  br i1 %complete, label %done, label %no_memory
done:
  ret ptr null
interrupted:
  call void @spoil_results(ptr %frame)
  %cancelled = call ptr @stopped(ptr %frame)
  ret ptr %cancelled
no_memory:
  %exhausted = call ptr @new_error(ptr %frame, i32 8, ptr @no_memory_text)
  ret ptr %exhausted
}

; Find the call's kernel, or have Python load it. Other threads may displace it before it is found.
define internal ptr @load_and_run(ptr %frame) {
entry:
  %values_field = getelementptr %Frame, ptr %frame, i32 0, i32 7, i32 5
  %values = load ptr, ptr %values_field
  %span = load ptr, ptr %values
  %header = load ptr, ptr %span
  %length_field = getelementptr i8, ptr %span, i64 8
  %length = load i64, ptr %length_field
  br label %find
find:
  %tries = phi i32 [0, %entry], [%next, %load]
  %found = call ptr @find(ptr %header)
  %missing = icmp eq ptr %found, null
  br i1 %missing, label %retry, label %run
retry:
  %next = add i32 %tries, 1
  %hopeless = icmp sgt i32 %next, 4
  br i1 %hopeless, label %fail, label %load
load:
  call void @"gee_jax.load"(ptr %header, i64 %length)
  br label %find
run:
  %function_field = getelementptr %Entry, ptr %found, i32 0, i32 2
  %function = load ptr, ptr %function_field
  %result = call ptr @run_job(ptr %frame, ptr %header, ptr %function)
  %calls = getelementptr %Entry, ptr %found, i32 0, i32 3
  atomicrmw sub ptr %calls, i64 1 seq_cst
  ret ptr %result
fail:
  %error = call ptr @new_error(ptr %frame, i32 13, ptr @not_loaded_text)
  ret ptr %error
}

; For XLA's own loops. It takes a phase (0 before the loop, 1 within it, 2 after it), a count of
; stops, and a flag. It returns the count to go on with, and the flag or, after a stop, false.
define internal ptr @check_stops(ptr %frame) {
  %phase_data = call ptr @data(ptr %frame, i64 0)
  %seen_data = call ptr @data(ptr %frame, i64 1)
  %flag_data = call ptr @data(ptr %frame, i64 2)
  %seen_result = call ptr @data(ptr %frame, i64 3)
  %flag_result = call ptr @data(ptr %frame, i64 4)
  %phase = load i32, ptr %phase_data
  %seen = load i32, ptr %seen_data
  %flag = load i8, ptr %flag_data
  store i32 %seen, ptr %seen_result
  store i8 %flag, ptr %flag_result
  %starts = icmp eq i32 %phase, 0
  br i1 %starts, label %start, label %compare
start:
  %first = call i32 @listen()
  store i32 %first, ptr %seen_result
  br label %done
compare:
  %stops = load atomic i32, ptr $stops seq_cst, align 4
  %same = icmp eq i32 %seen, %stops
  br i1 %same, label %done, label %stop
stop:
  store i8 0, ptr %flag_result
  %cancelled = call ptr @stopped(ptr %frame)
  ret ptr %cancelled
done:
  %goes_on = icmp ne i32 %phase, 2
  %under_way = zext i1 %goes_on to i32
  store atomic i32 %under_way, ptr $under_way monotonic, align 4
  ret ptr null
}

; Python waits at exit until nothing is `running`, since these may call into it.
define internal ptr @handle(ptr %frame, ptr %function) {
  %answered = call i1 @answered_metadata(ptr %frame)
  br i1 %answered, label %nothing, label %enter
nothing:
  ret ptr null
enter:
  atomicrmw add ptr $running, i32 1 seq_cst
  %closing = load atomic i32, ptr $closing seq_cst, align 4
  %open = icmp eq i32 %closing, 0
  br i1 %open, label %run, label %refuse
run:
  %result = call ptr %function(ptr %frame)
  br label %leave
refuse:
  %error = call ptr @new_error(ptr %frame, i32 1, ptr @interrupted_text)
  br label %leave
leave:
  %either = phi ptr [%result, %run], [%error, %refuse]
  atomicrmw sub ptr $running, i32 1 seq_cst
  ret ptr %either
}

define ptr @kernel_handler(ptr %frame) {
  %result = call ptr @handle(ptr %frame, ptr @load_and_run)
  ret ptr %result
}

define ptr @check_handler(ptr %frame) {
  %result = call ptr @handle(ptr %frame, ptr @check_stops)
  ret ptr %result
}
