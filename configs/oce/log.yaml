_target_: ctrsq.Log
